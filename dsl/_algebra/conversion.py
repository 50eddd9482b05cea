"""Where the user's data becomes plain numbers, and where other libraries try to make an array of an expression."""

from types import FrameType
from typing import Any

import numpy as np

from flexwright.dsl._base.arrays import Floats, is_pandas
from flexwright.dsl._base.errors import InputError


def as_numbers(value: Any, *, finite: bool = True) -> Floats:
    refuse_timestamps(value)
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise InputError("this array has masked entries. Give them values, with filled().")
    try:
        numbers = np.asarray(value, dtype=float)
    except (InputError, TypeError, ValueError):
        raise InputError(f"expected a number or a regular array of numbers, not {value!r:.60}.") from None
    if np.isnan(numbers).any() or (finite and np.isinf(numbers).any()):
        raise InputError("a constant is NaN or infinite. Use finite numbers.")
    return numbers


def refuse_timestamps(value: Any) -> None:
    if is_pandas(value) and value.index.dtype.kind == "M":
        raise InputError("timestamped data cannot be paired by position. Pass it through problem.series().")


def holds_pandas(value: Any) -> bool:
    return is_pandas(value) or (isinstance(value, list | tuple) and any(map(holds_pandas, value)))


def wants_whole(caller: FrameType) -> bool:
    """Whether the code that converts an expression to an array needs it as one object. It has no other way to say."""
    module, function = caller.f_globals.get("__name__", ""), caller.f_code.co_name
    if module.startswith("pandas.") and function == "dot":  # it would drop its labels
        raise InputError("pandas cannot multiply by an expression. Write numpy.dot(data, x), or x @ data.")
    if module.startswith("pandas.") and function == "sanitize_array":
        raise InputError("pandas cannot hold an expression. Use operators, as in data * x, or result.value(x).")
    if module.startswith("numpy.") and function in ("_wrapreduction", "_mean"):  # numpy.sum([x, y], axis=0) is x + y
        return bool(caller.f_locals.get("axis") == 0)
    return bool(module.startswith(("scipy.sparse.", "pandas.")))  # they then leave the operator to us
