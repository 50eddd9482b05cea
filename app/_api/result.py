"""What a solve returns."""

from __future__ import annotations

import html
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from flexwright._formulation.gauges import read_into
from flexwright._results.duals import Duals
from flexwright._results.files import read_result, result_files, write_result
from flexwright._results.formulas import evaluated
from flexwright._results.labelling import Axes, axes_of, to_pandas
from flexwright._results.record import ResultRecord
from flexwright._results.schedule import Schedule
from flexwright._results.sessions import sessions_frame
from flexwright.dsl._algebra.binding import Binder
from flexwright.dsl._algebra.expression import as_expression
from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._base.errors import InputError


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Result(ResultRecord):
    """The outcome of a solve. There is a schedule exactly when `status` is `optimal` or `feasible`.

    Attributes:
        name: The spec's name, or "problem".
        status: "optimal", "feasible", "infeasible", "unbounded" or "no_solution".
        objective: The model's objective, in the currency of the prices; `None` without a schedule.
        bound: A bound on the objective that is proved for your problem, or `None`.
        gap: The distance between the two, over the objective or the part of it that decisions can change; or `None`.
        optimal_for: What was solved in place of your problem, such as a linear feeder model; empty if nothing was.
        costs: The objective's parts, by name.
        plain_control: The `cost` under thermostats alone, whether that is `secure`, and the `saving`; or `None`.
        size: The counts of `variables`, `binaries`, `integers`, `rows`, `cones` and `nonzeros`, before any cuts.
        seconds: The time to `load`, `train`, `compile`, `solve` and `verify`, in seconds.
        variables: The values of your own variables, by name.
        verification: The AC check and the certificates.
        decomposition: ST-D2's `iterations`, `residuals_kw`, `power_flow_problems` and `prices_per_kwh`; or `None`.
        passes: A record of what each compiler pass did.
        notes: What else you must know, as sentences.
        options: The options of the solve, with the `backend` that was chosen and `repair`.
        seed: Of draws, training and the solver.
        versions: The versions of the software that made it, by name.
        inputs: How each series was read from its `file`: its `columns` and `where`, the `time_columns`, `zone`, `label`
            and `step_s`, and the `first_value` that was used, as written, with its `first_time` and `first_line`.
        backtest: A backtest's `plans`, `fallback_steps`, `perfect_foresight`, `violation_rate` and more; or `None`.
    """

    def __repr__(self) -> str:
        return f"<Result {self.status}, objective {self.objective}>"

    @cached_property
    def schedule(self) -> Any:
        """A DataFrame with the columns of `schedule.csv`. It is empty where there is no schedule."""
        return (self._schedule or Schedule()).to_frame()

    @cached_property
    def voltages_pu(self) -> Any:
        """A DataFrame of the voltages under AC power flow, in pu, with a column for each bus; `None` without one.

        Its index is the step, or the scenario and the step where there are several scenarios.
        """
        return self._frame("voltages_pu", "bus")

    @cached_property
    def loadings(self) -> Any:
        """Like `voltages_pu`: each line's current over its rating, so 1 at the limit, and NaN with no rating."""
        return self._frame("loadings", "line")

    @cached_property
    def losses_kw(self) -> Any:
        """Like `voltages_pu`, with one column: the losses of all lines and transformers, in kW."""
        return self._frame("losses_kw")

    @cached_property
    def substation_kw(self) -> Any:
        """Like `voltages_pu`, with one column: the power drawn from the upstream grid, in kW, losses included."""
        return self._frame("substation_kw")

    @cached_property
    def prices_per_kwh(self) -> Any:
        """A DataFrame of what one more kWh of load would cost, by step and bus; `None` except under `model: ac`."""
        return self._frame("prices_per_kwh", "bus")

    @cached_property
    def unbalance(self) -> Any:
        """Like `voltages_pu`: each three-phase bus's negative-sequence voltage as a share of its positive-sequence one.

        It is `None` except on a three-phase feeder.
        """
        return self._frame("unbalance", "bus")

    @cached_property
    def control_positions(self) -> Any:
        """A DataFrame by step: each regulator's tap from neutral, and how many steps of each switched capacitor are on.

        It is `None` unless the feeder has such controls.
        """
        frame = self._frame("control_positions", "element")
        return None if frame is None else frame.astype(int)

    @cached_property
    def sessions(self) -> Any:
        """A DataFrame with a row for each charging session in the horizon; `None` without an `Ev` or a schedule.

        It has the `device`, the `row` of its table, `bus`, `arrival`, `departure` and `energy_kwh`; what it took
        `before_kwh` the horizon; and in it the net `delivered_kwh`, the `short_kwh` and the `discharged_kwh`.
        """
        if not self._sessions:
            return None
        return sessions_frame(self._sessions, self._labelling.timezone)

    def _frame(self, name: str, column_name: str | None = None) -> Any:
        if self._schedule is None or name not in self._tables:
            return None
        return self._tables[name].to_frame(self._schedule, column_name)

    def value(self, expression: Any, *, labelled: bool = False) -> Any:
        """The value of an expression at the solution, as an array in its shape and unit.

        Args:
            expression: One of the solved problem, with no random term; or a formula as text, which a loaded result
                takes too, over its variables and its schedule.
            labelled: Whether to give a Series or DataFrame instead, by time, bus or the data's labels. Default: False.
        """
        if isinstance(expression, str) and self.objective is not None:
            expression = evaluated(expression, self, self._numbers)
            values = expression.offset + 0.0 if expression.is_constant else self._numbers(expression)
        else:
            values = self._numbers(expression)
        if not labelled:
            return np.asarray(values)
        steps = len(self._schedule.times) if self._schedule else None
        return self._to_pandas(values, axes_of(as_expression(expression)._labels, values.shape, steps))

    def dual(self, name: str, *, labelled: bool = False) -> Any:
        """The objective's change for one unit more on a constraint's right-hand side, as an array in its shape.

        A side with no decision in it counts as the right-hand side. Where the constraint has several limits, all rise.
        The first call takes one more solve, of a convex program; `duals_for` says what that holds fixed.

        Args:
            name: The constraint's name.
            labelled: Whether to give a Series or DataFrame instead, as `value` does. Default: False.
        """
        if self.objective is None:
            raise InputError(f"this result ({self.status}) has no solution, and so no duals. See its `notes`.")
        if (duals := self._found_duals) is None:
            raise InputError("this result was saved without duals. Solve again with `solve.duals: true`.")
        values = duals.of(name)
        return self._to_pandas(values, duals.axes[name]) if labelled else values

    @property
    def duals_for(self) -> str:
        """What the duals hold for, in words, such as integers at their values; empty where there are none."""
        return self._found_duals.hold_for if self._found_duals else ""

    @cached_property
    def _found_duals(self) -> Duals | None:
        return self._find_duals() if self._find_duals else self._duals

    def _to_pandas(self, values: Floats, axes: Axes) -> Any:
        return to_pandas(values, axes, self._schedule or Schedule(), self._labelling.timezone)

    def _numbers(self, expression: Any) -> Floats:
        if self._solved is None:
            raise InputError(f"this result ({self.status}) holds no point to evaluate. Use `variables` or `schedule`.")
        case, point, substation_kw, data = self._solved
        declared, source = case.model, as_expression(expression).model
        if source is not None and source.lineage[-1] in declared.lineage and source.width > declared.width:
            declared = source  # a backtest keeps a copy, which lacks the terms that were written since
        declared = declared.copy()
        declared.data = declared.data | data  # an update may have followed the solve
        binder = Binder(declared)
        model, own = binder.model, binder.expression(declared.own(expression))
        if model.is_random(own):
            raise InputError("a random expression has no single value. Evaluate its decisions.")
        binder.bind_terms()
        extended = np.append(point, np.full(model.width - len(point), np.nan))
        if case.substation_kw is not None:  # it may have been named only after the solve
            extended[case.substation_kw.matrix.indices] = substation_kw.ravel()
        read = read_into(extended, case.gauges, self._flows) if self._flows else []
        model.evaluate_terms(extended, min([len(point), *read]))
        if np.isnan(value := own.at(extended)).any():
            raise InputError("this expression has variables that were declared after the solve. Solve again.")
        return value

    def plot(self) -> Any:
        """The report's charts, as one matplotlib figure."""
        from flexwright._report.page import figure_of

        return figure_of(self)

    def _repr_html_(self) -> str:
        """The report, in a frame that keeps its styles from the notebook's."""
        from flexwright._report.page import render_report

        style = "width: 100%; height: 720px; border: 0"
        return f'<iframe sandbox srcdoc="{html.escape(render_report(self))}" style="{style}"></iframe>'

    def save(self, folder: str | Path) -> None:
        """Write `result.json`, `report.html` and, where the result has them, `schedule.csv` and its other tables.

        Args:
            folder: Where they go. An earlier result there is replaced.
        """
        write_result(Path(folder), self._files())

    def _files(self) -> dict[str, str | None]:
        from flexwright._report.page import render_report

        return result_files(self, render_report(self))


def load_result(folder: str | Path) -> Result:
    """Open a saved result. `Result.value` then takes only text, and `Result.dual` needs `duals` set in the solve.

    Args:
        folder: What `Result.save` or `flexwright solve` wrote to.
    """
    return Result(**vars(read_result(folder)))
