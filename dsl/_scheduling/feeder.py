"""The declaration of a feeder. The `grid` package gives it meaning."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, PlainValidator, ValidationInfo, field_validator, model_validator
from pydantic.json_schema import SkipJsonSchema

from flexwright.dsl._algebra.risk import Probability
from flexwright.dsl._base.section import Count, Name, Positive, Section, as_list, nested, resolve_path
from flexwright.dsl._data.series import Series
from flexwright.dsl._data.table import TableSource
from flexwright.dsl._surrogates.surrogate import SurrogateFile

BUILT_IN_FEEDERS = ("ieee13", "ieee33", "ieee37", "ieee123", "ieee8500")


def _path_or_object(value: Any, info: ValidationInfo) -> Any:
    if isinstance(value, str | Path):
        return resolve_path(Path(value), info)
    if value is not None and not hasattr(value, "ext_grid"):
        raise ValueError(f"expected a name, a path or a pandapower network, not {value!r:.60}.")
    return value


def _source(value: Any, info: ValidationInfo) -> Any:
    return value if isinstance(value, str) and value in BUILT_IN_FEEDERS else _path_or_object(value, info)


def _network(value: Any, info: ValidationInfo) -> Any:
    is_declared = value is None or isinstance(value, str | Path | dict | list | int | float)
    return nested(SurrogateFile, value, info) if is_declared else value


Network = Annotated[Any, PlainValidator(_network, json_schema_input_type=str | SurrogateFile)]


Widths = Annotated[
    list[Annotated[Count, Field(le=2000)]],
    BeforeValidator(as_list, json_schema_input_type=int | list[int]),
    Field(min_length=1),
]


class TrainingOptions(Section):
    """How a feeder's networks are trained. With `convex` left out, they are convex unless that doubles the error."""

    samples: Annotated[Count, Field(ge=1000, le=2_000_000)] = 20_000
    hidden: Widths = [24]
    loss_hidden: Widths = [8]
    convex: bool | None = None
    classifier: bool = False
    epsilons: list[Probability] = []
    calibration: Literal["conformal", "rho", "none"] = "conformal"
    coverage: Probability | None = None
    refinements: Annotated[int, Field(ge=0, le=20)] = 2
    simulator: SkipJsonSchema[Any] = None  # a scikit-learn regressor

    @field_validator("simulator")
    @classmethod
    def _is_a_regressor(cls, value: Any) -> Any:
        if value is not None and not hasattr(value, "fit"):
            raise ValueError("expected a scikit-learn regressor, which only Python can pass.")
        return value


class Networks(Section):
    """Networks whose inputs are the kW injected at the buses, then the kvar."""

    safe_distance: Annotated[list[Network], BeforeValidator(as_list, json_schema_input_type=str | list[Network])] = []
    loss_kw: Network | None = None


class Learned(Networks):
    """Networks that stand in for a feeder. With none given, they are trained on `history`, or on simulations."""

    buses: list[Name] | None = None
    history: TableSource | None = None
    ratings_ka: dict[Name, Positive] = {}
    load_kw: Series | None = None
    load_kvar: Series | None = None
    states: list[Name] | None = None
    by_state: dict[Name, Networks] = {}
    training: TrainingOptions = TrainingOptions()


class Feeder(Section):
    """A radial feeder, its limits, and the model of it that the optimiser sees."""

    positional = ("source",)

    source: Annotated[Any, PlainValidator(_source, json_schema_input_type=str)] = None
    model: Literal["lindistflow", "socp", "learned", "none"] = "lindistflow"
    slack_pu: Positive | None = None
    load_scale: Series = 1.0
    voltage_pu: tuple[Positive, Positive] | None = None
    max_current_ka: Positive | None = None
    learned: Learned | None = None

    @model_validator(mode="before")
    @classmethod
    def _learned_unless_said(cls, data: Any) -> Any:
        return {"model": "learned"} | data if isinstance(data, dict) and data.get("learned") is not None else data

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.voltage_pu and self.voltage_pu[0] >= self.voltage_pu[1]:
            raise ValueError("voltage_pu must be [lower, upper], with the lower limit first.")
        if self.source is None and self.model != "learned":
            raise ValueError(f"give a `source`: a path, or one of {', '.join(BUILT_IN_FEEDERS)}.")
        return self
