"""Numbers as people and spreadsheets write them: decimal commas, grouped thousands, currency signs and gaps."""

import re
from collections.abc import Iterable

MISSING = frozenset(
    {"", "-", "--", "–", "—", "na", "n/a", "n/e", "#n/a", "nan", "nat", "null", "none", "<na>", "?"}
    | {"unavailable", "unknown"}
)
CURRENCY = "$€£¥₹"

_CLEAN = str.maketrans({"−": "-", " ": None, "\xa0": None, "\u202f": None, "'": None, "’": None})
_SIGN = re.compile(f"^([+-]?)[{CURRENCY}]|[{CURRENCY}]$")
_DECIMAL = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other}]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?"
    )
    for mark, other in (".,", ",.")
}


def readings(text: str) -> dict[str, float]:
    """The value of a cell under each decimal mark for which it is a number."""
    text = _SIGN.sub(r"\1", text.translate(_CLEAN), count=1)
    return {
        mark: float(text.replace("." if mark == "," else ",", "").replace(",", "."))
        for mark, pattern in _DECIMAL.items()
        if pattern.fullmatch(text)
    }


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The marks that some cell proves to be decimal. `1,234` proves nothing."""
    return {next(iter(found)) for found in map(readings, cells) if len(found) == 1}
