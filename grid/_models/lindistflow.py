"""LinDistFlow: the lossless linear model of a radial feeder, written in the algebra."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from flexwright.dsl._algebra.expression import Expression, between, concatenate, stack
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._algebra.origins import Axis, Origin
from flexwright.dsl._algebra.random_terms import RandomTerms
from flexwright.dsl._base.arrays import Floats, Sparse
from flexwright.dsl._scheduling.fleet import Injections
from flexwright.dsl._scheduling.market import BASELINE, Market
from flexwright.grid._grid import CURRENT, HIGH_VOLTAGE, LOW_VOLTAGE, Grid
from flexwright.grid._models.formulation import Formulation, Margins, current_wording, model_error, voltage_wording
from flexwright.grid._models.segments import find_segments
from flexwright.grid._network import BASE_KVA, Network, selector

# Squared voltages are held in thousandths of a pu², or short lines would get coefficients that solvers drop.
PER_SQUARED_PU = 1000.0


class Linearised:
    """Flows and squared voltages as linear functions of injections, on numbers."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self.gain = np.exp(network.from_slack(-2 * np.log(network.ratio)))  # of squared voltage, through taps
        self.slack_pu = network.from_slack(network.slack_pu)
        self.drop_per_kva = 2 * PER_SQUARED_PU * network.impedance_pu / (BASE_KVA * self.gain)
        self.loss_per_kva2 = network.impedance_pu.real / (BASE_KVA * self.slack_pu**2)
        charging_kva = BASE_KVA * network.charging_pu.conj() / 2
        self.shunt_kva = network.shunt_kva + charging_kva + charging_kva @ selector(network.parent, len(network))

    def flow_kva(self, injection_kva: Any) -> Any:
        """Into each bus and all below it."""
        return self.network.downstream(self.shunt_kva - injection_kva)

    def voltage_change(self, flow_kva: Any) -> Any:
        return -self.gain * self.network.from_slack((flow_kva * self.drop_per_kva.conj()).real)

    def squared_voltage(self, flow_kva: Any) -> Any:
        return PER_SQUARED_PU * self.gain * self.slack_pu**2 + self.voltage_change(flow_kva)


def formulate_lindistflow(
    model: Model, market: Market, grid: Grid, injections: Injections, margins: Margins
) -> Formulation:
    network, linear = grid.network, Linearised(grid.network)
    fixed_kva = linear.flow_kva(grid.injection_kva(injections.constant_kva, injections.buses))
    decided = _DecidedFlows(model, market, linear, injections.decided())
    on_lines = selector(decided.segments.of_line, len(decided.segments)).T
    flow_kw, flow_kvar = decided.kw @ on_lines + fixed_kva.real, decided.kvar @ on_lines + fixed_kva.imag
    squared_voltage = decided.voltage_change() + linear.squared_voltage(fixed_kva)
    margin = np.broadcast_to(margins, (*market.shape, 3, len(network)))
    rating_kva = network.rating_kva.min(axis=0)

    is_uncertain, uncertain_rows, discs = not injections.error_kw.is_constant, [], None

    def origin(name: str, axis: str, labels: Any, key: str) -> Origin:
        axes = (*market.axes, Axis(axis, labels))
        return Origin(f"feeder.{name}", (*market.shape, len(labels)), axes, model.locate(("feeder", key)))

    if np.isfinite(grid.voltage_pu[1]):
        fed = np.flatnonzero(~network.is_slack)
        lower = PER_SQUARED_PU * (grid.voltage_pu[0] + margin[:, :, LOW_VOLTAGE, fed]) ** 2
        upper = PER_SQUARED_PU * (grid.voltage_pu[1] - margin[:, :, HIGH_VOLTAGE, fed]) ** 2
        voltages = origin("voltage", "bus", np.take(network.buses, fed), "voltage_pu")
        unmanaged_pu = np.sqrt(
            np.maximum(linear.squared_voltage(linear.flow_kva(grid.fixed_injection_kva)), 0) / PER_SQUARED_PU
        )
        model.wordings.append((voltages, voltage_wording(grid.voltage_pu, PER_SQUARED_PU, unmanaged_pu[:, fed])))
        model.rarely_binding.append(model.as_rows(voltages, between(lower, squared_voltage[..., fed], upper)))
        if is_uncertain:
            rows = model.as_rows(voltages, between(lower, (squared_voltage + decided.voltage_error())[..., fed], upper))
            uncertain_rows.append(rows[model.random_rows(rows.matrix)])
    if (rated := np.flatnonzero(np.isfinite(rating_kva))).size:
        allowed_kva = rating_kva[rated] * (1 - margin[:, :, CURRENT, rated])
        lines = origin("current", "line", np.take(network.branch_labels(), rated), "max_current_ka")
        model.wordings.append((lines, current_wording(rating_kva[rated])))
        model.cones.append(model.as_cones(lines, stack([allowed_kva, flow_kw[..., rated], flow_kvar[..., rated]], -1)))
        if is_uncertain:
            actual = [
                (flow + error @ on_lines)[..., rated]
                for flow, error in zip((flow_kw, flow_kvar), decided.errors, strict=True)
            ]
            discs = model.as_cones(lines, stack([allowed_kva, *actual], -1))
            discs = discs[np.flatnonzero(model.random_rows(discs.matrix).reshape(-1, 3).any(axis=1))]
    if market.loss_per_kwh.any():
        _price_losses(model, market, decided, fixed_kva[BASELINE])

    def needed_margins(point: Floats, excess: Floats) -> Floats:
        voltage_pu = np.sqrt(np.maximum(squared_voltage.at(point), 0.0) / PER_SQUARED_PU)
        loading = np.hypot(flow_kw.at(point), flow_kvar.at(point)) / rating_kva
        return model_error(grid.excess(voltage_pu, loading), excess)

    return Formulation(lossless_substation_kw(grid, injections), needed_margins, uncertain_rows, discs)


def lossless_substation_kw(grid: Grid, injections: Injections) -> Expression:
    fixed_kw: Floats = (Linearised(grid.network).shunt_kva - grid.fixed_injection_kva).real.sum(axis=-1)
    return -injections.kw.sum(-1) + fixed_kw


class _DecidedFlows:
    """One variable for each segment's flow and voltage drop, which keeps every row sparse."""

    def __init__(self, model: Model, market: Market, linear: Linearised, injections: Injections) -> None:
        self.linear, self._model, network = linear, model, linear.network
        unit_buses = network.index(injections.buses)
        self.segments = segments = find_segments(network, unit_buses)
        axes = (*market.axes, Axis("line", np.take(network.branch_labels(), segments.last_bus).tolist()))
        self._origin = Origin("feeder", (*market.shape, len(segments)), axes, model.locate(("feeder",)))
        self._into_above = selector(segments.above, len(segments))
        self._at_ends = selector(segments.of_line[unit_buses], len(segments))
        self._at_buses = selector(unit_buses, len(network))
        self.kw, kw_range = self._flow("flow_kw", injections.kw)
        self.kvar, kvar_range = self._flow("flow_kvar", injections.kvar)

        self._uncertain = np.flatnonzero(
            np.diff(injections.error_kw.matrix.indptr).reshape(injections.kw.shape).any(axis=(0, 1))
        )
        self._unit_errors = [error[..., self._uncertain] for error in (injections.error_kw, injections.error_kvar)]
        self._paths = network.downstream(self._at_buses[self._uncertain].toarray())  # (uncertain units, buses)
        self.errors = [-error @ self._paths[:, segments.last_bus] for error in self._unit_errors]

        path = network.from_slack(linear.drop_per_kva)
        start = np.where(segments.above < 0, 0.0, path[segments.last_bus[segments.above]])
        self._within = path - np.append(start, 0.0)[segments.of_line]  # from the start of each bus's segment
        across = self._within[segments.last_bus]
        self._drop = model.variable(self._origin.part("drop"))
        own_drop = across.real * self.kw + across.imag * self.kvar
        model.define(self._origin.part("ohms_law"), self._drop, self._drop @ self._into_above.T + own_drop)
        with np.errstate(invalid="ignore"):
            parts = np.array([linear.drop_per_kva.real * kw_range, linear.drop_per_kva.imag * kvar_range])
        parts = np.sort(np.where(np.isnan(parts) | (segments.of_line < 0), 0.0, parts), axis=1)
        self._know(self._drop, network.from_slack(parts.sum(axis=0)))

    def _flow(self, name: str, injection: Expression) -> tuple[Expression, Floats]:
        flow = self._model.variable(self._origin.part(name))
        self._model.define(
            self._origin.part(f"{name}.balance"), flow, flow @ self._into_above - injection @ self._at_ends
        )
        extremes = np.array(self._model.range_of(-injection))
        at_buses = extremes.reshape(int(np.prod(extremes.shape[:-1])), injection.shape[-1]) @ self._at_buses
        line_range = self.linear.network.downstream(at_buses.reshape(*extremes.shape[:-1], -1))
        self._know(flow, line_range)
        return flow, line_range

    def _know(self, variable: Expression, bus_range: Floats) -> None:
        least, greatest = bus_range[..., self.segments.last_bus]
        self._model.known_ranges.append((variable.matrix.indices, least.ravel(), greatest.ravel()))

    def voltage_error(self) -> Expression:
        per_kw, per_kvar = (self.linear.voltage_change(-unit * self._paths) for unit in (1, 1j))
        error: Expression = self._unit_errors[0] @ per_kw + self._unit_errors[1] @ per_kvar
        return error

    def voltage_change(self) -> Expression:
        segments = self.segments
        own = segments.of_line[segments.anchor]

        def spread(segment: Any, weight: Any) -> Sparse:
            return (sparse.diags_array(-self.linear.gain * weight) @ selector(segment, len(segments))).T

        within = self._within[segments.anchor]
        along: Expression = self.kw @ spread(own, within.real) + self.kvar @ spread(own, within.imag)
        earlier: Expression = self._drop @ spread(np.append(segments.above, -1)[own], 1.0)
        return earlier + along


def _price_losses(model: Model, market: Market, decided: _DecidedFlows, fixed_kva: np.ndarray) -> None:
    """The lines of a segment share one square: Σ r(F + f)² = R(F̄ + f)² + a constant."""
    per_line = decided.linear.loss_per_kva2
    into_segments = selector(decided.segments.of_line, len(decided.segments))
    per_segment = per_line @ into_segments
    mean_kva = (fixed_kva * per_line) @ into_segments / np.where(per_segment > 0, per_segment, 1.0)
    constant_kw = abs(fixed_kva) ** 2 @ per_line - abs(mean_kva) ** 2 @ per_segment
    terms = [
        (decided.kw + decided.errors[0])[BASELINE] + mean_kva.real,
        (decided.kvar + decided.errors[1])[BASELINE] + mean_kva.imag,
    ]
    roots = concatenate([np.sqrt(per_segment) * term for term in terms], axis=-1)
    if model.is_random(roots):
        steps = list(map(RandomTerms(model).expected_squares, roots))
        roots = stack([concatenate([step, np.zeros(max(map(len, steps)) - len(step))]) for step in steps])
    origin = Origin("feeder.loss_kw", roots.shape[:1], (market.horizon.axis,), model.locate(("tariff", "loss_per_kwh")))
    loss_kw = model.convex("sum_squares", roots, origin) if roots.size else 0.0
    model.add_cost("losses", market.horizon.step_h * market.loss_per_kwh * (loss_kw + constant_kw))
