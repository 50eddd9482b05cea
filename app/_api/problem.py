"""The problem that users declare, in Python or through a spec."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from flexwright._api.compiled import CompiledProblem
from flexwright._api.result import Result
from flexwright._api.training import Training
from flexwright._checking.validation import plan_validations
from flexwright._checking.verification import Verification
from flexwright._formulation.adjustments import Adjustments
from flexwright._formulation.case import Case
from flexwright._formulation.declarations import Declarations, declared_series
from flexwright._formulation.own_algebra import add_constraint, add_objective, add_random, add_variable, read_risk
from flexwright._formulation.parameters import set_parameter
from flexwright._formulation.updates import update
from flexwright._results.files import write_result
from flexwright._rolling import checkpoint
from flexwright._rolling.backtest import check_actuals, run_backtest
from flexwright._rolling.planner import read_rolling
from flexwright._rolling.replay import write_replay
from flexwright._solving.given_schedule import verify_schedule
from flexwright._solving.metering import simulate_meters
from flexwright._solving.solve import solve_case
from flexwright._solving.start import Start, given_start
from flexwright._solving.training import training_task, with_trained_networks
from flexwright.dsl._algebra.expression import Comparison, Expression, as_expression
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._algebra.quantities import Quantities, by_step_and_bus
from flexwright.dsl._algebra.risk import Risk
from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._base.errors import Faults, InputError, located, under
from flexwright.dsl._base.executor import on_cluster
from flexwright.dsl._base.progress import Stopwatch
from flexwright.dsl._data.horizon import Horizon
from flexwright.dsl._data.reading import Readings, listed, noting_readings
from flexwright.dsl._data.series import read_series
from flexwright.dsl._scheduling.device import Device
from flexwright.dsl._scheduling.feeder import Feeder
from flexwright.dsl._scheduling.forecast_error import ForecastError
from flexwright.dsl._scheduling.market import Connection, Market, Regulation, Tariff, read_market
from flexwright.dsl._scheduling.options import RollingOptions, SolveOptions
from flexwright.dsl._scheduling.random_vector import Random
from flexwright.grid._models.ac_writer import Expansion


class Problem:
    """A scheduling problem. Every part is optional.

    Args:
        horizon: The steps, which devices, feeders, prices and forecast errors need. Default: none.
        feeder: The network and its limits. Default: a single bus.
        tariff: The prices of energy and losses. Default: all 0.
        regulation: The prices of regulation capacity. Default: none is offered.
        forecast_error: How the renewables' forecasts err. Default: they are exact.
        risk: How often errors may break a limit. Default: plan for the forecast, and only report the rate.
        connection: Limits on the power at the substation or meter. Default: none.
    """

    def __init__(
        self,
        horizon: Horizon | None = None,
        *,
        feeder: Feeder | None = None,
        tariff: Tariff | None = None,
        regulation: Regulation | None = None,
        forecast_error: ForecastError | None = None,
        risk: Risk | None = None,
        connection: Connection | None = None,
    ) -> None:
        self._case = Case(Model())
        self._name, self._options, self._repair = "problem", SolveOptions(), True
        self._declarations, self._rolling = Declarations(self._case), RollingOptions()
        self._claimed: set[tuple[str, str]] = {("name", "substation")}
        self._names: dict[str, Any] = {}  # that formulas can use
        self._start: Start | None = None
        self._is_updated = False  # since the last solve. Solves of the same data stay independent, for comparisons.
        self._watch = Stopwatch()
        self._readings: Readings = {}
        faults = Faults()
        with noting_readings(self._readings):
            self._set_up(faults, horizon, feeder, tariff, regulation, forecast_error, risk, connection)
        faults.raise_any()

    def _set_up(
        self,
        faults: Faults,
        horizon: Any,
        feeder: Any,
        tariff: Any,
        regulation: Any,
        forecast_error: Any,
        risk: Any,
        connection: Any,
    ) -> None:
        case = self._case
        if risk is not None:
            with faults.gather("risk"):
                case.risk = read_risk(risk)
        if horizon is None:
            if feeder or tariff or regulation or forecast_error or connection:
                with faults.gather():
                    self._market()
            return
        horizon = Horizon.read(horizon)
        for section, given in (
            ("feeder", feeder),
            ("tariff", tariff),
            ("regulation", regulation),
            ("connection", connection),
        ):
            self._declarations.note_actuals(section, given.items() if isinstance(given, Mapping) else given or ())
        with faults.gather("forecast_error"):
            case.forecast_error = forecast_error and ForecastError.read(forecast_error)
        case.market = read_market(horizon, None, regulation and Regulation(up_per_kw_h=0, down_per_kw_h=0))
        with faults.gather():
            case.market = read_market(
                horizon,
                tariff and Tariff.read(tariff),
                regulation and Regulation.read(regulation),
                connection and Connection.read(connection),
            )
        if feeder is not None:
            with faults.gather("feeder"), self._watch.stage("load"):
                self._declarations.set_feeder(Feeder.read(feeder), horizon)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_start": None}  # the last solve does not pickle, so a copy starts cold

    def _market(self) -> Market:
        return self._declarations.market

    @contextmanager
    def _declaring(self, section: str, name: str) -> Iterator[None]:
        """Claim a name. If the declaration fails, the problem stays as it was."""
        if not isinstance(name, str):
            raise InputError(
                f"the first argument is a name, not {type(name).__name__}. Put a text before it.", (section,)
            )
        model, claim = self._case.model, ("constraint" if section == "constraints" else "name", name)
        before = model.copy()
        with located(model.locate), under(section, name), self._watch.stage("load"), noting_readings(self._readings):
            if not name or claim in self._claimed:
                raise InputError("this name is empty or already taken. Choose another.")
            try:
                yield
            except InputError:
                vars(model).update(vars(before), lineage=model.lineage)
                raise
        self._claimed.add(claim)

    def add(self, name: str, device: Device) -> Any:
        """Add a device, and return its quantities: `offices.p_kw`, `offices.temperature_c`, and so on.

        Each is an expression of shape `(steps, units)`, or `(steps,)` for a single bus.

        Args:
            name: A name that no other device, variable or random vector has.
            device: A built-in device, such as a `Building`, `Battery`, `Ev` or `Injection`, or a plug-in's.
        """
        self._market()
        with self._declaring("devices", name):
            if not isinstance(device, Device):
                raise InputError(f"expected a device, such as Building(...), not {device!r:.60}.")
            self._names[name] = self._declarations.add(name, device)
        self._declarations.note_actuals(f"devices.{name}", declared_series(self._case.fleet[-1]))
        return self._names[name]

    @property
    def tariff(self) -> Any:
        """`tariff.buy_per_kwh` and the other prices, as expressions of shape `(steps,)` that follow `update`."""
        return self._declarations.prices("tariff")

    def parameter(self, name: str, values: Any) -> Expression:
        """Declare named data, which stands wherever a constant can, and which `update` can change.

        Args:
            name: A name that no device or other declaration has.
            values: A number, an array or pandas data. A `SeriesFile` or timestamped data is brought onto the steps.
        """
        with self._declaring("parameters", name):
            if "." in name:
                raise InputError("a parameter's name cannot have a dot. Choose another.")
            parameter = self._names[name] = set_parameter(self._declarations, name, values)
        self._declarations.note_actuals("parameters", [(name, values)])
        return parameter

    def update(self, values: Mapping[str, Any]) -> None:
        """Change data. The next solve reuses what is still valid, and starts from the last point.

        Args:
            values: New values for parameters by name, and for the numbers and series of the tariff, the regulation,
                the connection, the feeder and the devices,
                such as `{"tariff.buy_per_kwh": prices, "storage.initial_kwh": 300}`.
                A device's number may be given for each unit, as a mapping or pandas series by bus.
        """
        self._watch, readings = Stopwatch(), dict(self._readings)
        with self._watch.stage("load"), noting_readings(readings):
            update(self._declarations, values)
        self._readings, self._is_updated = readings, True

    @property
    def substation(self) -> Any:
        """`substation.p_kw` is the power drawn from the upstream grid in each step."""
        return Quantities(
            "substation", {"p_kw": by_step_and_bus(self._declarations.substation_kw())}, self._market().scenarios
        )

    @property
    def feeder(self) -> Any:
        """`feeder.voltage_pu` is `(steps, buses)`, and `feeder.loading` is `(steps, rated lines)`, in ratings.

        Both are those of AC power flow. Pick by name with text, as in `feeder.voltage_pu[:, "18"]`.
        """
        return self._declarations.feeder()

    def _names_in(self, formula: str) -> dict[str, Any]:
        """What a formula can name. The user's own declarations come before the built-in names."""
        names: dict[str, Any] = {}
        if (market := self._case.market) is not None:
            names = {"step_h": as_expression(market.horizon.step_h), "tariff": self.tariff, "feeder": self.feeder}
            if len(market.scenarios) > 1:
                names["regulation"] = self._declarations.prices("regulation")
            if re.search(r"\bsubstation\b", formula):  # it has columns, so it is only made where it is used
                names["substation"] = self.substation
        return names | self._names

    def series(self, values: Any) -> Floats:
        """Bring data onto the steps, as an array of shape `(steps,)`.

        Args:
            values: A number, a list with one value a step, a `SeriesFile` or a pandas series, in any unit.
        """
        with noting_readings(self._readings):
            return read_series(values, self._market().horizon)

    def variable(
        self,
        name: str,
        size: int | Sequence[int] | None = None,
        *,
        lower: Any = -np.inf,
        upper: Any = np.inf,
        integer: bool = False,
    ) -> Expression:
        """Declare an array of decisions.

        Args:
            name: Its key in `Result.variables`, which no device or other declaration has.
            size: Its length or shape. Default: the shape of its bounds.
            lower: Lower bounds: one number, an array that broadcasts, or parameters. pandas data gives its labels.
                Default: -inf.
            upper: Upper bounds, likewise. Default: inf.
            integer: Whether the values must be whole numbers. Default: False.
        """
        with self._declaring("variables", name):
            variable = self._names[name] = add_variable(self._declarations, name, size, (lower, upper), integer)
        return variable

    def random(
        self,
        name: str,
        *,
        mean: Any = None,
        cov: Any = None,
        samples: Any = None,
        columns: Any = None,
        A: Any = None,
        b: Any = None,
    ) -> Expression:
        """Declare a random vector `w`. Give either `mean` and `cov`, or `samples`, or `A` and `b`.

        Args:
            name: A name that no device or other declaration has.
            mean: The mean of a normal vector, as `(entries,)`. Default: none.
            cov: Its covariance, as `(entries, entries)`. Default: none.
            samples: Draws, one a row: an array, a table's file or a DataFrame. Default: none.
            columns: The table's columns that hold the entries, in order. Default: all but times and an index.
            A: The matrix of a set `A @ w <= b`, throughout which constraints must hold. Default: none.
            b: The set's limits, one for each row of `A`. Default: none.
        """
        with self._declaring("random", name):
            declared = Random(mean=mean, cov=cov, samples=samples, columns=columns, A=A, b=b)
            vector = self._names[name] = add_random(self._case, name, declared)
        return vector

    def require(
        self,
        name: str,
        *comparisons: Comparison,
        epsilon: float | None = None,
        scope: str | None = None,
        method: str | None = None,
        tune: bool | None = None,
    ) -> None:
        """Add a constraint. The keywords are only for one with random terms; `Risk` explains their values.

        Args:
            name: A name that no other constraint has.
            *comparisons: Expressions compared by `<=`, `>=`, `==` or `between`.
            epsilon: The highest probability of a breach. Default: that of the problem's `risk`.
            scope: "individual", "joint" or "horizon". Default: that of `risk`, or "joint".
            method: The chance method's name. Default: that of `risk`, or "auto".
            tune: Whether margins are tuned and certified. Default: that of `risk`, or False.
        """
        keys = {"epsilon": epsilon, "scope": scope, "method": method, "tune": tune}
        with self._declaring("constraints", name):
            add_constraint(self._case, name, comparisons, {key: x for key, x in keys.items() if x is not None})

    def minimize(self, cost: Any) -> None:
        """Add to the costs of the devices and the tariff.

        Args:
            cost: A scalar expression, in the currency of the prices. A random term counts at its mean.
        """
        self._add_objective(cost, maximize=False)

    def maximize(self, gain: Any) -> None:
        """Maximise a gain less all costs. The result's objective is then reported in that sense.

        Args:
            gain: A scalar expression, in the currency of the prices. A random term counts at its mean.
        """
        self._add_objective(gain, maximize=True)

    def _add_objective(self, value: Any, *, maximize: bool) -> None:
        model = self._case.model
        with located(model.locate), under("objective"):
            add_objective(model, value, maximize=maximize)

    def _options_with(self, changes: dict[str, Any]) -> SolveOptions:
        with under("solve"):
            return self._options.changed(**{key: value for key, value in changes.items() if value is not None})

    def compile(self, **options: Any) -> CompiledProblem:
        """Run the passes without solving.

        Args:
            **options: `backend`, and the options that `solve` lists, with the same defaults.
        """
        with located(self._case.model.locate):
            chosen = self._options_with(options)
            case, _ = with_trained_networks(self._case.with_errors(), chosen, Stopwatch())
            return CompiledProblem(case.formulate(Adjustments(expansion=Expansion(is_whole=True))).model, chosen)

    def _check(self) -> dict[str, int]:
        """Compile all that needs no training, to find its faults. Returns the size."""
        with located(self._case.model.locate):
            check_actuals(self._declarations)
            case, _ = plan_validations(self._case.with_errors(), self._options.seed)
            if case.learned and case.history:
                for state in case.learned.state_steps:
                    training_task(case, case.learned, state, self._options.seed)
            return CompiledProblem(case.formulate().model, self._options).size

    def train(self, *, seed: int | None = None) -> Training:
        """Train the networks of a learned feeder, as `solve` would.

        Args:
            seed: Of the draws and the training. Default: the spec's, or 0.
        """
        with located(self._case.model.locate):
            if self._case.learned is None or self._case.learned.sets:
                raise InputError("there is nothing to train. Set `model: learned`, and name no networks.", ("feeder",))
            options = self._options_with({"seed": seed})
            case, _ = plan_validations(self._case.with_errors(), options.seed)
            return Training(with_trained_networks(case, options, Stopwatch())[1])

    def simulate_meters(
        self, rows: int = 20_000, *, noise: float = 0.0, gaps: float = 0.0, seed: int = 0
    ) -> dict[str, Any]:
        """DataFrames that stand in for the feeder in `Learned`: a meter `history`, `load_kw` and `load_kvar`.

        Args:
            rows: How many operating points are simulated. Default: 20,000.
            noise: Each meter's relative standard deviation, from 0 to below 1. Default: 0.
            gaps: The share of readings that are missing, from 0 to below 1. Default: 0.
            seed: Of the draws. Default: 0.
        """
        return simulate_meters(self._case.bound(), rows, noise, gaps, seed)

    def solve(
        self,
        backend: str | None = None,
        *,
        repair: bool | None = None,
        cluster: str | None = None,
        start: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> Result:
        """Solve, check under AC power flow and repair. What a loaded spec sets replaces the defaults below.

        Args:
            backend: "highs", "clarabel", "pulp", "pyomo", "gurobi", "scip", or a plug-in. Default: one that fits.
            repair: Whether to solve again until the AC check passes, rather than only report. Default: True.
            cluster: The address of a Dask scheduler, to send independent work to. Default: this machine.
            start: Values to start from, for any of the variables and of the devices' quantities, by names such as
                "on" and "storage.p_kw". They need not be feasible. Default: the last point if `update` followed it.
            **options: The other keys of the spec's `solve` section:
                solver: The solver behind "pulp" or "pyomo". Default: "cbc" and "highs", in that order.
                time_limit_s: For solving, repair and tuning together, in seconds. Default: 300.
                gap: The relative gap to prove. Default: 1e-6.
                effort: "exact", or "fast" for a polished point and its bound. Default: "exact".
                decompose: "none", or "std2" to solve ensembles apart from the feeder. Default: "auto", by their size.
                formulation: Of ReLU networks: "big_m", "partition", "sos1" or "indicator". Default: "big_m".
                partitions: The number of parts under "partition", up to 16. Default: 2.
                tightening_s: The most time for bounding neurons by LPs, in seconds. Default: 3.
                cone_tolerance: Of exported polyhedra and smooth neurons, and of the first tangents. Default: 0.001.
                passes: Switches for the surrogate passes, by name, or False for none. Default: all on.
                duals: Whether to find the duals at once, so that `Result.save` writes them. Default: False.
                seed: Of draws, training and the solver. Default: 0.
                threads: How many the solver may use. Default: its own choice.
                log: True for the solver's log on standard error, or a file to append it to. Default: False.
                native: The named backend's own options, by its names. They win over ours. Default: none.
        """
        watch = Stopwatch()
        watch.seconds.update(self._watch.seconds)
        if self._case.market is not None:
            self._declarations.publish_prices()  # the result's formulas keep these, whatever an update brings
        with located(self._case.model.locate), on_cluster(cluster), noting_readings(self._readings):
            chosen = self._options_with(options | {"backend": backend})
            first = self._start if self._is_updated else None
            if start is not None:
                first = given_start(self._case, self._declarations.arrays(), start)
            repairs, self._is_updated = self._repair if repair is None else repair, False
            record, self._start = solve_case(self._name, self._case, chosen, repairs, watch, first)
        return Result(**vars(replace(record, inputs=listed(self._readings), _names_in=self._names_in)))

    def backtest(
        self,
        folder: str | Path | None = None,
        *,
        window: int | None = None,
        every: int | None = None,
        repair: bool | None = None,
        **options: Any,
    ) -> Result:
        """Roll through the horizon on the forecasts, and return what that comes to on the actuals.

        Args:
            folder: Where the result is saved, and from where a run that was killed goes on. Default: nowhere.
            window: How many steps each plan covers. Default: the spec's `rolling.window`, or all that are left.
            every: How many steps pass between two plans. Default: the spec's `rolling.every`, or 1.
            repair: As in `solve`. Default: True.
            **options: `backend` and the other options of `solve`, for each plan.
        """
        folder, readings = None if folder is None else Path(folder), dict(self._readings)
        with located(self._case.model.locate), noting_readings(readings):
            rolling, repairs = read_rolling(self._rolling, window, every), self._repair if repair is None else repair
            record = run_backtest(self._name, self._declarations, rolling, self._options_with(options), repairs, folder)
        inputs = listed(self._readings | {("actual", *subject): own for subject, own in readings.items()})
        result = Result(
            **vars(replace(record, inputs=inputs, _names_in=None if record.backtest is None else self._names_in))
        )
        if folder is not None:
            write_result(folder, {checkpoint.FILE: None, **result._files()})
        return result

    def verify(self, schedule: Any, *, held_out: bool = False, cluster: str | None = None) -> Verification:
        """Check any schedule under AC power flow and against the forecast errors.

        Args:
            schedule: A file or DataFrame like `schedule.csv`. Only the `p_kw` and `q_kvar` rows are needed.
            held_out: Whether it was made without the problem's samples, which then certify it. Default: False.
            cluster: The address of a Dask scheduler, to send independent work to. Default: this machine.
        """
        with located(self._case.model.locate), on_cluster(cluster):
            return verify_schedule(self._case, schedule, self._options, held_out)

    def to_opendss(
        self, schedule: Any, path: str | Path, *, scenario: str = "baseline", actuals: bool | None = None
    ) -> None:
        """Write any schedule as one OpenDSS script, which replays it step by step. The feeder must be from OpenDSS.

        Args:
            schedule: A `Result`, or a file or DataFrame as `verify` takes it.
            path: The file to write. Only an earlier replay there is replaced.
            scenario: Under regulation, also "upper" or "lower". Default: "baseline".
            actuals: Whether series take their actual values, not their forecasts. Default: for a backtest's `Result`.
        """
        with located(self._case.model.locate):
            write_replay(self._declarations, schedule, Path(path), scenario, actuals, self._options)
