"""Names of files and folders that are valid, and stay apart, on Windows, macOS and Linux."""

import re
import unicodedata
from collections.abc import Iterable

_DEVICE = re.compile(r"(?i)(con|prn|aux|nul|conin\$|conout\$|(com|lpt)[0-9¹²³]) *(\..*)?")  # whatever the suffix
_FORBIDDEN = re.compile(r'[<>:"/\\|?*\x00-\x1f]|[. ]\Z')  # Windows drops a last dot or space


def portable_name(name: str) -> str:
    name = _FORBIDDEN.sub("_", name)
    return f"_{name}" if not name or _DEVICE.fullmatch(name) else name


def distinct_names(names: Iterable[str], taken: Iterable[str] = ()) -> list[str]:
    """Portable names, numbered where a file system could take one for an earlier one."""
    used, distinct = set(map(_folded, taken)), []
    for name in map(portable_name, names):
        candidate, count = name, 1
        while _folded(candidate) in used:
            count += 1
            candidate = f"{name}__{count}"
        used.add(_folded(candidate))
        distinct.append(candidate)
    return distinct


def _folded(name: str) -> str:
    return unicodedata.normalize("NFD", name).upper().casefold()
