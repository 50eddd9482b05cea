"""LinDistFlow: the lossless linear model of a radial feeder, written in the algebra."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from flexwright.dsl._algebra.expression import Expression, between, concatenate, stack
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._algebra.origins import Axis, Origin
from flexwright.dsl._algebra.random_terms import RandomTerms
from flexwright.dsl._base.arrays import Floats, Sparse, selector
from flexwright.dsl._scheduling.fleet import Injections
from flexwright.dsl._scheduling.market import BASELINE, Market
from flexwright.grid._balanced import BalancedNetwork
from flexwright.grid._circuit import BASE_KVA
from flexwright.grid._grid import CURRENT, HIGH_VOLTAGE, LOW_VOLTAGE, Grid
from flexwright.grid._models.formulation import Formulation, Margins, current_wording, model_error, voltage_wording
from flexwright.grid._models.segments import find_segments

# Squared voltages are held in thousandths of a pu², or short lines would get coefficients that solvers drop.
PER_SQUARED_PU = 1000.0


class Linearised:
    """Flows and squared voltages as linear functions of injections, on numbers.

    Without losses, the line that feeds bus j from its parent i obeys, in per unit::

        S_j = shunt_j - injection_j + Σ S_k    over the children k of j
        v_j = v_i / ratio_j² - 2 Re(conj(z_j) S_j)

    where v is the squared voltage. Methods take and return `(..., buses)`, in kVA and thousandths of a pu².
    """

    def __init__(self, network: BalancedNetwork, slack_pu: Floats | None = None) -> None:
        self.network = network
        self.gain = np.exp(network.from_slack(-2 * np.log(network.ratio)))  # of squared voltage, through taps
        own_pu = network.from_slack(network.slack_pu)
        self.slack_pu = own_pu if slack_pu is None else slack_pu[:, None]  # by bus, or by step
        typical_pu = own_pu if slack_pu is None else slack_pu.mean()
        self.drop_per_kva = 2 * PER_SQUARED_PU * network.impedance_pu / (BASE_KVA * self.gain)
        self.loss_per_kva2 = network.impedance_pu.real / (BASE_KVA * typical_pu**2)
        self.shunt_kva = network.nominal_shunt_kva

    def flow_kva(self, injection_kva: Any) -> Any:
        """Into each bus and all below it."""
        return self.network.downstream(self.shunt_kva - injection_kva)

    def voltage_change(self, flow_kva: Any) -> Any:
        """Δv_j = -gain_j Σ 2 (r_k P_k + x_k Q_k) / gain_k, over the lines k from the slack to bus j.

        Dividing by the gain refers each drop to the slack's side of the taps, where drops simply add.
        """
        line_drop = (flow_kva * self.drop_per_kva.conj()).real
        return -self.gain * self.network.from_slack(line_drop)

    def squared_voltage(self, flow_kva: Any) -> Any:
        """v_j = gain_j v_slack + Δv_j."""
        return PER_SQUARED_PU * self.gain * self.slack_pu**2 + self.voltage_change(flow_kva)


def formulate_lindistflow(
    model: Model, market: Market, grid: Grid, injections: Injections, margins: Margins
) -> Formulation:
    """Limit the voltages and the flows.

    At every bus and rated line, with margins m of shape `(scenarios, steps, 3, buses)`::

        (floor + m_low)² ≤ v ≤ (ceiling - m_high)²
        ‖(P, Q)‖ ≤ rating (1 - m_current)
    """
    network, linear = grid.balanced, Linearised(grid.balanced, grid.slack_pu)
    fixed_kva = linear.flow_kva(grid.injection_kva(injections.constant_kva, injections.buses))
    decided = _DecidedFlows(model, market, linear, injections.decided())
    on_lines = selector(decided.segments.of_line, len(decided.segments)).T
    flow_kw, flow_kvar = decided.kw @ on_lines + fixed_kva.real, decided.kvar @ on_lines + fixed_kva.imag
    squared_voltage = decided.voltage_change() + linear.squared_voltage(fixed_kva)
    margin = np.broadcast_to(margins, (*market.shape, 3, len(network)))
    rating_kva = network.rating_kva.min(axis=0)

    is_uncertain = not injections.error_kw.is_constant
    uncertain_rows, discs = [], None

    def origin(name: str, axis: str, labels: Any, key: str) -> Origin:
        axes = (*market.axes, Axis(axis, labels))
        return Origin(f"feeder.{name}", (*market.shape, len(labels)), axes, model.locate(("feeder", key)))

    if grid.has_voltage_limits:
        fed = np.flatnonzero(~network.is_slack)
        lower = PER_SQUARED_PU * (grid.voltage_pu[0, fed] + margin[:, :, LOW_VOLTAGE, fed]) ** 2
        upper = PER_SQUARED_PU * (grid.voltage_pu[1, fed] - margin[:, :, HIGH_VOLTAGE, fed]) ** 2
        voltages = origin("voltage", "bus", np.take(network.buses, fed), "voltage_pu")
        unmanaged_pu = _magnitude_pu(linear.squared_voltage(linear.flow_kva(grid.fixed_injection_kva)))
        model.wordings.append(
            (voltages, voltage_wording(grid.voltage_pu[:, fed], PER_SQUARED_PU, unmanaged_pu[:, fed]))
        )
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
            actual_kw = (flow_kw + decided.error_kw @ on_lines)[..., rated]
            actual_kvar = (flow_kvar + decided.error_kvar @ on_lines)[..., rated]
            discs = model.as_cones(lines, stack([allowed_kva, actual_kw, actual_kvar], -1))
            is_random = model.random_rows(discs.matrix).reshape(-1, 3).any(axis=1)  # three rows to a disc
            discs = discs[np.flatnonzero(is_random)]
    if market.loss_per_kwh.any():
        _price_losses(model, market, decided, fixed_kva[BASELINE])

    def needed_margins(point: Floats, excess: Floats) -> Floats:
        voltage_pu = _magnitude_pu(squared_voltage.at(point))
        loading = np.hypot(flow_kw.at(point), flow_kvar.at(point)) / rating_kva
        return model_error(grid.excess(voltage_pu, loading), excess)

    return Formulation(
        lossless_substation_kw(grid, injections),
        needed_margins,
        uncertain_rows,
        discs,
        stands_for="the lossless LinDistFlow model",
        is_centred=True,
    )


def _magnitude_pu(squared_voltage: Floats) -> Floats:
    return np.sqrt(np.maximum(squared_voltage, 0.0) / PER_SQUARED_PU)


def lossless_substation_kw(grid: Grid, injections: Injections) -> Expression:
    fixed_kw: Floats = grid.network.nominal_shunt_kw - grid.fixed_injection_kva.real.sum(axis=-1)
    return -injections.kw.sum(-1) + fixed_kw


class _DecidedFlows:
    """One variable for each segment's flow and voltage drop, which keeps every row sparse."""

    def __init__(self, model: Model, market: Market, linear: Linearised, injections: Injections) -> None:
        self.linear, self._model = linear, model
        network = linear.network
        unit_buses = network.index(injections.buses)
        self.segments = segments = find_segments(network, unit_buses)
        axes = (*market.axes, Axis("line", np.take(network.branch_labels(), segments.last_bus).tolist()))
        self._origin = Origin("feeder", (*market.shape, len(segments)), axes, model.locate(("feeder",)))
        self._into_above = selector(segments.above, len(segments))
        self._at_ends = selector(segments.of_line[unit_buses], len(segments))
        self._at_buses = selector(unit_buses, len(network))
        self.kw, kw_range = self._flow("flow_kw", injections.kw)
        self.kvar, kvar_range = self._flow("flow_kvar", injections.kvar)

        has_error = np.diff(injections.error_kw.matrix.indptr).reshape(injections.kw.shape)
        uncertain = np.flatnonzero(has_error.any(axis=(0, 1)))
        self._unit_error_kw = injections.error_kw[..., uncertain]
        self._unit_error_kvar = injections.error_kvar[..., uncertain]
        # (uncertain units, buses): 1 on the way from the slack to the unit
        self._paths = network.downstream(self._at_buses[uncertain].toarray())
        self.error_kw = -self._unit_error_kw @ self._paths[:, segments.last_bus]
        self.error_kvar = -self._unit_error_kvar @ self._paths[:, segments.last_bus]

        self._drop_per_kva_within = self._drop_per_kva_from_segment_start()
        self._drop = self._define_drop()
        self._record_range(self._drop, self._drop_range(kw_range, kvar_range))

    def _flow(self, name: str, injection: Expression) -> tuple[Expression, Floats]:
        """flow_s = Σ flows of the segments that s feeds - Σ injections at its last bus.

        Returns the flows `(scenarios, steps, segments)` and each line's range `(2, scenarios, steps, buses)`.
        """
        flow = self._model.variable(self._origin.part(name))
        self._model.define(
            self._origin.part(f"{name}.balance"), flow, flow @ self._into_above - injection @ self._at_ends
        )
        extremes = np.array(self._model.range_of(-injection))
        at_buses = extremes.reshape(int(np.prod(extremes.shape[:-1])), injection.shape[-1]) @ self._at_buses
        line_range = self.linear.network.downstream(at_buses.reshape(*extremes.shape[:-1], -1))
        self._record_range(flow, line_range)
        return flow, line_range

    def _drop_per_kva_from_segment_start(self) -> Any:
        """For each bus on a segment, R + jX: the sum of `drop_per_kva` from the segment's start to that bus."""
        segments = self.segments
        from_slack = self.linear.network.from_slack(self.linear.drop_per_kva)
        at_start = np.where(segments.above < 0, 0.0, from_slack[segments.last_bus[segments.above]])
        return from_slack - np.append(at_start, 0.0)[segments.of_line]  # index -1, no segment, reads the 0

    def _define_drop(self) -> Expression:
        """drop_s = drop_above(s) + R_s P_s + X_s Q_s, from the slack to the end of each segment s."""
        across = self._drop_per_kva_within[self.segments.last_bus]
        drop = self._model.variable(self._origin.part("drop"))
        own_drop = across.real * self.kw + across.imag * self.kvar
        self._model.define(self._origin.part("ohms_law"), drop, drop @ self._into_above.T + own_drop)
        return drop

    def _drop_range(self, kw_range: Floats, kvar_range: Floats) -> Any:
        """The least and greatest drop from the slack to each bus, by interval arithmetic on the lines' flows."""
        drop_per_kva = self.linear.drop_per_kva
        with np.errstate(invalid="ignore"):  # no impedance times an unbounded flow is NaN, and means no drop
            parts = np.array([drop_per_kva.real * kw_range, drop_per_kva.imag * kvar_range])
        parts = np.where(np.isnan(parts) | (self.segments.of_line < 0), 0.0, parts)
        parts = np.sort(parts, axis=1)  # a negative reactance swaps the ends
        return self.linear.network.from_slack(parts.sum(axis=0))

    def _record_range(self, variable: Expression, bus_range: Floats) -> None:
        least, greatest = bus_range[..., self.segments.last_bus]
        self._model.known_ranges.append((variable.matrix.indices, least.ravel(), greatest.ravel()))

    def voltage_error(self) -> Expression:
        """The change of squared voltage that the units' forecast errors cause, `(scenarios, steps, buses)`."""
        per_kw = self.linear.voltage_change(-self._paths)
        per_kvar = self.linear.voltage_change(-1j * self._paths)
        error: Expression = self._unit_error_kw @ per_kw + self._unit_error_kvar @ per_kvar
        return error

    def voltage_change(self) -> Expression:
        """The change of squared voltage that the decisions cause, `(scenarios, steps, buses)`.

        For bus j, whose anchor a lies on segment s::

            Δv_j = -gain_j (drop_above(s) + R_a P_s + X_a Q_s)

        R_a + jX_a runs from the start of s to a. No decided power flows between a and j, so it drops nothing there.
        """
        segments = self.segments
        own_segment = segments.of_line[segments.anchor]
        segment_above = np.append(segments.above, -1)[own_segment]  # index -1, no segment, stays -1

        def to_buses(segment: Any, weight: Any) -> Sparse:
            """`(segments, buses)`: bus j takes -gain_j weight_j times the value of `segment[j]`."""
            return (sparse.diags_array(-self.linear.gain * weight) @ selector(segment, len(segments))).T

        to_anchor = self._drop_per_kva_within[segments.anchor]
        from_kw: Expression = self.kw @ to_buses(own_segment, to_anchor.real)
        from_kvar: Expression = self.kvar @ to_buses(own_segment, to_anchor.imag)
        upstream: Expression = self._drop @ to_buses(segment_above, 1.0)
        return upstream + (from_kw + from_kvar)


def _price_losses(model: Model, market: Market, decided: _DecidedFlows, fixed_kva: np.ndarray) -> None:
    """Price the expected losses, with one square for all the lines of a segment.

    Each line has its own fixed flow F and loss coefficient r, and they share the decided flow f::

        Σ r |F + f|² = R |F̄ + f|² + Σ r |F|² - R |F̄|²,    R = Σ r,  F̄ = Σ r F / R

    `fixed_kva` is F, `(steps, buses)`.
    """
    per_line = decided.linear.loss_per_kva2
    into_segments = selector(decided.segments.of_line, len(decided.segments))
    per_segment = per_line @ into_segments
    mean_kva = (fixed_kva * per_line) @ into_segments / np.where(per_segment > 0, per_segment, 1.0)
    constant_kw = abs(fixed_kva) ** 2 @ per_line - abs(mean_kva) ** 2 @ per_segment
    terms = [
        (decided.kw + decided.error_kw)[BASELINE] + mean_kva.real,
        (decided.kvar + decided.error_kvar)[BASELINE] + mean_kva.imag,
    ]
    roots = concatenate([np.sqrt(per_segment) * term for term in terms], axis=-1)
    if model.is_random(roots):
        random_terms = RandomTerms(model)
        by_step = [random_terms.expected_squares(step_roots) for step_roots in roots]
        width = max(map(len, by_step))
        roots = stack([concatenate([step_roots, np.zeros(width - len(step_roots))]) for step_roots in by_step])
    origin = Origin("feeder.loss_kw", roots.shape[:1], (market.horizon.axis,), model.locate(("tariff", "loss_per_kwh")))
    loss_kw = model.convex("sum_squares", roots, origin) if roots.size else 0.0
    model.add_cost("losses", market.horizon.step_h * market.loss_per_kwh * (loss_kw + constant_kw))
