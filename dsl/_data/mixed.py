"""Long tables whose series do not share their times, so that no repeat shows that there are several."""

from __future__ import annotations

import re

import numpy as np

from flexwright.dsl._base.arrays import Floats, Ints
from flexwright.dsl._base.errors import InputError
from flexwright.dsl._data.layout import words
from flexwright.dsl._data.numbers import MISSING, readings
from flexwright.dsl._data.table import Table
from flexwright.dsl._data.time_column import HOUR_S

_NAMES_A_SERIES = re.compile(r"(sensor|entity|device|meter|variable|parameter|channel|metric|series)(_?(id|name))?")


def check_one_series(table: Table, used: list[int], rows: Ints, starts_s: Floats) -> None:
    """`rows` begin at `starts_s`, which rise. A column of text may also just label stretches of one series."""
    for at, name in enumerate(table.header) if len(rows) >= 4 else ():
        first = table.text(at, rows[0])
        if at in used or first.lower() in MISSING or readings(first):
            continue
        texts, which = table.distinct(at)
        kinds = which[rows]
        count = len(np.unique(kinds))
        comes_back = np.count_nonzero(np.diff(kinds)) >= count
        if not comes_back or 2 * count > len(rows):
            continue
        if _NAMES_A_SERIES.fullmatch(words(name)) or _are_staggered(kinds, count, starts_s):
            raise InputError(
                f"{table.name} has {count} series at different times, which {name} tells apart. "
                f"Pick one, as in `where: {{{name}: {texts[kinds[0]]}}}`."
            )


def _are_staggered(kinds: Ints, count: int, starts_s: Floats) -> bool:
    """Whether the other rows fall inside the steps of the commonest kind, where stretches would replace steps."""
    is_main = kinds == np.bincount(kinds).argmax()
    main_s, others_s = starts_s[is_main], starts_s[~is_main]
    step_s, spacings_s = np.median(np.diff(main_s)), np.diff(starts_s)
    if spacings_s.min() >= 23 * HOUR_S:  # days and months differ in length
        return False
    multiples = spacings_s / np.median(spacings_s)
    is_whole = np.isclose(multiples, np.maximum(multiples.round(), 1), atol=0.05)
    if is_whole.mean() > 0.99 and (multiples.round() == 1).mean() > 0.7:  # one grid, perhaps with gaps
        takes_turns = (np.diff(kinds) != 0).mean() > 0.9 and (kinds[count:] == kinds[:-count]).mean() > 0.8
        return bool(takes_turns and step_s <= 2 * HOUR_S)  # tariff bands take turns too, but slowly
    others_s = others_s[(others_s > main_s[0]) & (others_s < main_s[-1])]
    after = np.searchsorted(main_s, others_s)
    is_inside = main_s[after] - main_s[after - 1] < 1.25 * step_s
    return len(others_s) >= 2 and bool(is_inside.mean() > 0.8)
