"""Readable names that every modelling tool and file format accepts."""

import re
from collections.abc import Iterable

import numpy as np

from flexwright.dsl._algebra.origins import Origins

_MAX_LENGTH = 80
# Words of the LP format, and names that it would take for the exponent of a number.
_RESERVED = re.compile(
    r"(?i)e\d.*|e|inf.*|nan.*|free|end|st|s_t_?|subject|such|bounds?|bin|binary|binaries|gen|generals?|"
    r"integers?|int|semis?|sos\d?|min(imi[sz]e|imum)?|max(imi[sz]e|imum)?|objective|constant|rhs|name"
)


def identifier(text: str) -> str:
    name = re.sub(r"[^A-Za-z0-9]+", "_", text).strip("_")[:_MAX_LENGTH]
    return name if name[:1].isalpha() and not _RESERVED.fullmatch(name) else f"n_{name}"


def unique(names: Iterable[str], taken: Iterable[str] = ()) -> list[str]:
    used, counts, result = set(taken), dict[str, int](), []
    for name in names:
        candidate = name
        while candidate in used:
            counts[name] = counts.get(name, 1) + 1
            candidate = f"{name}__{counts[name]}"
        used.add(candidate)
        result.append(candidate)
    return result


def readable_names(origins: Origins) -> list[str]:
    """Such as `offices_p_kw_step_3_bus_7`."""
    names = np.empty(len(origins), object)
    for origin, items in origins.groups():
        index = np.unravel_index(origins.entry[items], origin.shape) if origin.shape else ()
        labels = np.full(len(items), identifier(origin.name), object)
        for position, picked in enumerate(index):
            axis = origin.axes[position] if origin.axes else None
            texts = (
                [f"{axis.name} {x}" if x != "" else "" for x in axis.labels] if axis else range(origin.shape[position])
            )
            labels += np.array([identifier(f"x {text}")[1:] for text in texts], object)[picked]
        names[items] = labels
    return unique(names)
