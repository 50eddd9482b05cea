"""The declaration of a feeder. The `grid` package gives it meaning."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import (
    BeforeValidator,
    Field,
    PlainValidator,
    ValidationInfo,
    WrapValidator,
    field_validator,
    model_validator,
)
from pydantic.json_schema import SkipJsonSchema

from flexwright.dsl._algebra.risk import Probability
from flexwright.dsl._base.section import Count, Name, Positive, Section, as_list, nested, resolve_path
from flexwright.dsl._data.series import Series, check_series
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


def _slack(value: Any, info: ValidationInfo) -> Any:
    """A number, a series, or a tuple of two series. Only the horizon can tell a list of two numbers from a range."""
    has_series = isinstance(value, list) and any(isinstance(end, list | dict) for end in value)
    if (isinstance(value, tuple) or has_series) and len(value) == 2:
        return tuple(check_series(end, info) for end in value)
    series = None if value is None else check_series(value, info)
    if isinstance(series, np.ndarray) and (series <= 0).any():
        raise ValueError("must be above 0.")
    return float(series) if isinstance(series, np.ndarray) and not series.ndim else series


_Band = tuple[Positive, Positive] | Literal["source"] | None


def _or_the_sources(value: Any, check_band: Callable[[Any], Any]) -> Any:
    return value if isinstance(value, str) and value == "source" else check_band(value)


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
    """How a learned feeder's networks are trained.

    Args:
        samples: How many operating points are simulated, 1000 to 2,000,000. Default: 20,000.
        hidden: The neurons in each hidden layer of the networks for limits. Default: [24].
        loss_hidden: The neurons in each hidden layer of the network for losses. Default: [8].
        convex: Whether networks are convex, and so compile to LPs. Default: yes, unless that doubles the error.
        classifier: Whether one safe-or-not classifier replaces the distances, as a baseline. Default: False.
        epsilons: More risk levels, as probabilities, for the same quantile network. Default: none.
        calibration: Margins: "conformal", "rho" (the worst training residual) or "none". Default: "conformal".
        coverage: The share of held-out errors near a limit that its margin covers. Default: 0.998; 0.9 for a quantile.
        refinements: Rounds of training where the optimiser goes, 0 to 20. Default: 2.
        simulator: The scikit-learn regressor that draws of the errors go through. Default: gradient boosting.
    """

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
    """Networks that stand in for a feeder. With none given, they are trained on `history`, or on simulations.

    A network is an ONNX file or a `Surrogate`. Its inputs are the kW injected at `buses`, and then the kvar.

    Args:
        safe_distance: A network, or a list of them, whose outputs must be 0 or more. Default: trained.
        loss_kw: A network for the losses, in kW. Default: trained, if no network is given.
        buses: The buses of the given networks' inputs, in order. Default: those in their files, or in `history`.
        history: A table of meter readings: `p_kw_BUS`, `q_kvar_BUS`, `v_pu_BUS` and so on. Default: simulated.
        ratings_ka: The rating of each metered line, in kA, by name. Default: the feeder's `max_current_ka`.
        load_kw: The fixed loads, in kW; a series with a column for each bus. Required if the feeder has no `source`.
        load_kvar: The fixed loads, in kvar, likewise. Required if the feeder has no `source`.
        states: The switching state of each step, for a feeder with no `source`. Default: one state.
        by_state: For each state's name, its own `safe_distance` and `loss_kw`. Default: none.
        training: How networks are trained. Default: `TrainingOptions()`.
    """

    buses: list[Name] | None = None
    history: TableSource | None = None
    ratings_ka: dict[Name, Positive] = {}
    load_kw: Series | None = None
    load_kvar: Series | None = None
    states: list[Name] | None = None
    by_state: dict[Name, Networks] = {}
    training: TrainingOptions = TrainingOptions()


class Feeder(Section):
    """A feeder, its limits, and the model of it that the optimiser sees.

    Args:
        source: "ieee13", "ieee33", "ieee37", "ieee123", "ieee8500", a folder of CSV files, an OpenDSS master, a
            pandapower or MATPOWER file, or a pandapower network. Required unless the model is learned.
        model: "ac", "lindistflow", "socp", "learned", or "none" for no limits. Default: "learned" if that is given;
            else "ac" for a solve with repair, and "lindistflow" for the rest where it can describe the feeder.
        slack_pu: The substation's voltage, in pu: a series, or a (lower, upper) range of two for the optimiser to
            choose in. Default: the source's, or 1.
        load_scale: A factor on the fixed loads, p and q alike; a series. Default: 1.
        voltage_pu: The (lower, upper) voltage at every bus but the slack, in pu, or "source" for the limits in
            its file. Default: no limit.
        max_current_ka: The rating of every line, in kA. Default: the source's ratings.
        learned: The `Learned` networks, or what to train them on. Only `model` "learned" uses them. Default: none.
        max_unbalance: On a three-phase feeder, the most negative-sequence voltage at any three-phase bus but the
            slack, as a share of the positive-sequence one: 0.02 for 2 %. Default: no limit.
    """

    positional = ("source",)

    source: Annotated[Any, PlainValidator(_source, json_schema_input_type=str)] = None
    model: Literal["ac", "lindistflow", "socp", "learned", "none"] = "lindistflow"
    slack_pu: Annotated[Any, PlainValidator(_slack, json_schema_input_type=Series | tuple[Series, Series])] = None
    load_scale: Series = 1.0
    voltage_pu: Annotated[tuple[Positive, Positive] | None, WrapValidator(_or_the_sources, _Band)] = None
    max_current_ka: Positive | None = None
    learned: Learned | None = None
    max_unbalance: Annotated[Positive, Field(lt=0.5)] | None = None

    @model_validator(mode="before")
    @classmethod
    def _learned_unless_said(cls, data: Any) -> Any:
        return {"model": "learned"} | data if isinstance(data, dict) and data.get("learned") is not None else data

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if isinstance(self.voltage_pu, tuple) and self.voltage_pu[0] >= self.voltage_pu[1]:
            raise ValueError("voltage_pu must be [lower, upper], with the lower limit first.")
        if self.source is None and self.model != "learned":
            raise ValueError(f"give a `source`: a path, or one of {', '.join(BUILT_IN_FEEDERS)}.")
        if self.max_unbalance and (self.source is None or (self.learned and self.learned.history is not None)):
            raise ValueError(
                "meter readings do not show unbalance. Remove max_unbalance, or learn from a `source` alone."
            )
        if self.source is None and isinstance(self.voltage_pu, str):
            raise ValueError("there is no source to take voltage limits from. Give [lower, upper].")
        return self
