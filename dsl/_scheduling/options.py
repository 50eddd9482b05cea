"""How a problem is compiled, solved and verified."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from flexwright.dsl._base.section import Count, NonNegative, Number, Positive, Section, check_number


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
    seed: Annotated[int, BeforeValidator(check_number), Field(ge=0, lt=2**31 - 1)] = 0

    def _for_a_side_question(self, **changes: object) -> "SolveOptions":
        """With the choice of solver and formulation left to the compiler: the user's was for another problem."""
        kept = self.model_fields_set - {"backend", "solver", "formulation"}
        return self.read({name: getattr(self, name) for name in kept} | changes)


class VerifyOptions(Section):
    repair: bool = True
