"""How a problem is compiled, solved, verified and rolled through time."""

import os
import re
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from flexwright.dsl._base.section import Count, NonNegative, Number, Positive, Section, check_number

NativeValue = bool | int | float | str


class Passes(Section):
    """Switches for the surrogate passes. With all off, each network is OMLT's plain big-M model."""

    copy_bounds: bool = True
    back_substitution: bool = True
    lp_tightening: bool = True
    fixed_sign: bool = True
    polarity: bool = True
    pattern_search: bool = True
    step_bound: bool = True


def _all_or_none(value: object) -> object:
    return dict.fromkeys(Passes.model_fields, value) if isinstance(value, bool) else value


def _finite(seconds: object) -> object:
    """No limit is kept as a number that JSON can hold."""
    return 1e30 if isinstance(seconds, float) and seconds > 1e30 else seconds


def _switch_or_path(log: object) -> object:
    if isinstance(log, bool):
        return log
    if not isinstance(log, str | os.PathLike) or not str(log) or "\0" in str(log):
        raise ValueError(f"expected true, false or a file's path, not {log!r:.60}.")
    return os.fspath(log)


def _native_value(value: object) -> object:
    """Text is one word, so that it is neither a path nor more of a solver's command line."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, str) and not re.fullmatch(r"\w[\w-]*", value):
        raise ValueError(f"expected a number, true, false or one word, not {value!r:.60}.")
    if not isinstance(value, str | bool) and abs(check_number(value)) >= 2**31:
        return check_number(value)
    return value


class SolveOptions(Section):
    backend: str | None = None
    solver: str | None = None
    time_limit_s: Annotated[Positive, BeforeValidator(_finite)] = 300.0
    gap: NonNegative = 1e-6
    effort: Literal["exact", "fast"] = "exact"
    decompose: Literal["auto", "none", "std2"] = "auto"
    formulation: Literal["big_m", "partition", "sos1", "indicator"] = "big_m"
    partitions: Annotated[Count, Field(le=16)] = 2
    tightening_s: NonNegative = 3.0
    cone_tolerance: Annotated[Number, Field(ge=1e-7, le=0.1)] = 1e-3
    passes: Annotated[Passes, BeforeValidator(_all_or_none, json_schema_input_type=Passes | bool)] = Passes()
    duals: bool = False
    seed: Annotated[int, BeforeValidator(check_number), Field(ge=0, lt=2**31 - 1)] = 0
    threads: Annotated[Count, Field(le=1024)] | None = None
    log: Annotated[bool | str, BeforeValidator(_switch_or_path)] = False
    native: dict[str, Annotated[NativeValue, BeforeValidator(_native_value)]] = Field(default_factory=dict)

    def _for_a_side_question(self, **changes: object) -> "SolveOptions":
        """With the choice of solver and formulation left to the compiler: the user's was for another problem."""
        kept = self.model_fields_set - {"backend", "solver", "formulation", "log", "native"}
        return self.read({name: getattr(self, name) for name in kept} | changes)


class VerifyOptions(Section):
    repair: bool = True


class RollingOptions(Section):
    """How many steps each plan covers, and how many pass between two plans."""

    window: Count | None = None
    every: Count = 1

    @model_validator(mode="after")
    def _covers_the_time_between(self) -> Self:
        if self.window is not None and self.window < self.every:
            raise ValueError("a plan must last until the next. Lengthen `window`, or shorten `every`.")
        return self
