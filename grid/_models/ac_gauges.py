"""Ties the voltages and loadings that the user's algebra names to a linearisation of the AC power flow."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from flexwright.dsl._algebra.expression import Expression, stack
from flexwright.dsl._algebra.origins import Origin, Origins
from flexwright.dsl._base.arrays import Floats, Ints, Mask
from flexwright.grid._gauges import Gauge
from flexwright.grid._models.ac_writer import PU_PER_SHARE, Writer
from flexwright.grid._powerflow import Flows

_MOST_SLOPES = 20_000_000


@dataclass(frozen=True, eq=False)
class Gauged:
    """Columns of a model that stand for a gauge's values. Arrays are `(scenarios, steps, labels)`."""

    gauge: Gauge
    origin: Origin
    columns: Ints
    is_used: Mask  # by a constraint or a cost
    is_capped: Mask  # used only so that less is better

    @property
    def pu_per_value(self) -> float:
        return PU_PER_SHARE if self.gauge.is_current else 1.0

    def missed_pu(self, point: Floats, flows: Flows) -> Floats:
        """The worst error of the columns in each scenario and step. One that is capped may be too high."""
        error = self.gauge.values(flows.phasor_pu) - point[self.columns]
        harm = np.where(self.is_capped, error, abs(error))
        return np.asarray(self.pu_per_value * harm.max(axis=-1, where=self.is_used, initial=0.0))


def write_gauge(writer: Writer, gauged: Gauged) -> None:
    """For each column x that is used, with its phasor U₀ + dU and dU linear in the decisions::

    x ≥ |U₀ + dU| at each end                       for a loading that is capped
    x = |U₀| + Re(conj(U₀) dU) / |U₀|               otherwise, at the end where |U₀| is greater
    """
    model, gauge, inputs = writer.model, gauged.gauge, writer.tangent.inputs
    is_used, is_capped = (mask.reshape(writer.points, -1) for mask in (gauged.is_used, gauged.is_capped))
    if is_used.sum() * len(inputs) > _MOST_SLOPES:
        raise gauged.origin.refusal(
            f"{is_used.sum():,} entries are used, and each depends on {len(inputs):,} decisions. That is too "
            "many. Pick fewer, and set plain limits in the feeder's `voltage_pu` and `max_current_ka`."
        )
    is_cone = is_used & is_capped & gauge.is_current & (not inputs.are_crowded)
    phasors = gauge.at_ends(writer.tangent.voltage)
    greater = abs(phasors).argmax(axis=1)
    if (is_tangent := is_used & ~is_cone).any():
        origins, column, along = _linearised(writer, gauged, is_tangent, greater, phasors)
        model.require(origins.part("tangent"), column == along)
    for end, is_written in enumerate([is_cone, is_cone & (gauge.rows[0] != gauge.rows[1])]):
        if is_written.any():
            ends = np.full(greater.shape, end)
            origins, column, along = _linearised(writer, gauged, is_written, ends, phasors)
            across = _change(writer, gauge, is_written, ends, 1j * np.exp(1j * np.angle(phasors[:, end])))
            model.cones.append(model.as_cones(origins.part(f"end{end}"), stack([column, along, across], -1)))


def _linearised(
    writer: Writer, gauged: Gauged, chosen: Mask, ends: Ints, phasors: np.ndarray
) -> tuple[Origins, Expression, Expression]:
    """For the `chosen` of `(points, labels)`: their origins, their columns, and their magnitudes to first order."""
    gauge, (point, label) = gauged.gauge, np.nonzero(chosen)
    phasor = np.take_along_axis(phasors, ends[:, None], axis=1)[:, 0]
    origins, turns = Origins.of(gauged.origin, np.flatnonzero(chosen)), np.exp(1j * np.angle(phasor))
    gauges = gauge.phasors[gauge.rows[ends[chosen], label]]
    probe = writer.probe(origins, np.ones(len(point), bool), point, gauges, turns[chosen])
    along = _change(writer, gauge, chosen, ends, turns) + abs(phasor[chosen]) + probe
    leeway = writer.leeway(origins, point, gauged.pu_per_value)
    return origins, writer.model.column(gauged.columns.ravel()[chosen.ravel()]) + leeway, along


def _change(writer: Writer, gauge: Gauge, chosen: Mask, ends: Ints, turns: np.ndarray) -> Expression:
    """Re(conj(turn) dU) for the `chosen`, flat. The three arrays are `(points, labels)`."""
    point, label = np.nonzero(chosen)
    return writer.changes(point, gauge.phasors[gauge.rows[ends[chosen], label]], turns[chosen])[0]
