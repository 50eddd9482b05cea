"""The feeder's own limits on voltages and currents, in a linearisation of the AC power flow."""

from __future__ import annotations

import numpy as np

from flexwright.dsl._algebra.blocks import Rows
from flexwright.dsl._algebra.expression import Expression, as_expression, between, stack
from flexwright.dsl._algebra.origins import Origins
from flexwright.dsl._base.arrays import Floats, Ints, Mask
from flexwright.dsl._base.errors import InputError
from flexwright.grid._circuit import read
from flexwright.grid._grid import BREACH_TOLERANCE, CURRENT, HIGH_VOLTAGE, LOW_VOLTAGE
from flexwright.grid._models.ac_writer import NEAR_PU, PU_PER_SHARE, Writer
from flexwright.grid._models.formulation import current_wording, voltage_wording
from flexwright.grid._models.watched import REGIONS, as_slots, fits_whole, nearest_by_region, thinned
from flexwright.grid._powerflow import power_flow

_AT_THE_LIMIT_PU = 1e-4


def write_voltages(writer: Writer) -> None:
    model, network, grid, suspects = writer.model, writer.network, writer.grid, writer.expansion.suspects
    limited = np.flatnonzero(~network.is_slack & ((grid.voltage_pu[0] > 0) | np.isfinite(grid.voltage_pu[1])))
    if not limited.size:
        return
    phasor, (floor_pu, ceiling_pu) = writer.tangent.voltage[:, limited], grid.voltage_pu[:, limited]
    excesses = [floor_pu - abs(phasor), abs(phasor) - ceiling_pu]
    suspects = None if suspects is None else suspects[:, :, LOW_VOLTAGE] | suspects[:, :, HIGH_VOLTAGE]
    slots, is_used = _watched(writer, excesses, network.walk[limited], _among(suspects, limited), 1)
    origin = writer.origin("voltage", "bus", np.take(network.buses, limited), "voltage_pu")
    alone_pu = power_flow(network, grid.fixed_injection_kva, grid.slack_pu).voltage_pu[:, limited]
    model.wordings.append((origin, voltage_wording(grid.voltage_pu[:, limited], None, alone_pu)))
    if not is_used.any():
        return
    gauges, turns = network.circuit.terminals[limited], np.take_along_axis(phasor / abs(phasor), slots, axis=1)
    change, errors = (part[is_used.ravel()] for part in writer.changes(gauges, slots, turns))
    point, bus = np.nonzero(is_used)[0], slots[is_used]
    origins, (under, over) = Origins.of(origin, point * len(limited) + bus), (one[point, bus] for one in excesses)
    probe = writer.probe(origins, np.maximum(under, over) > -NEAR_PU, point, gauges[bus], turns[is_used])
    voltage_pu, give_pu = change + abs(phasor[point, bus]) + probe, writer.give(point)
    lower, upper = floor_pu[bus] + _cushioned(writer, under, 1.0), ceiling_pu[bus] - _cushioned(writer, over, 1.0)

    def rows_for(values: Expression) -> Rows:
        if writer.give_pu is None:
            return model.as_rows(origins, between(lower, values, upper))
        sides = between(lower, values + give_pu, np.inf), between(-np.inf, values - give_pu, upper)
        return Rows.join([model.as_rows(origins, side) for side in sides], model.width)

    rows = rows_for(voltage_pu)
    is_binding = np.resize(np.maximum(under, over) > -_AT_THE_LIMIT_PU, len(rows)) & (
        writer.expansion.point is not None
    )
    model.rows.append(rows[is_binding])
    model.rarely_binding.append(rows[~is_binding])
    if not errors.is_constant:
        rows = rows_for(voltage_pu + errors)
        writer.uncertain_rows.append(rows[model.random_rows(rows.matrix)])


def write_currents(writer: Writer) -> None:
    model, network, (branch, gauges) = writer.model, writer.network, writer.network.rated_ends
    if not branch.size:
        return
    phasor, suspects = read(gauges, writer.tangent.voltage), writer.expansion.suspects
    suspects = _among(None if suspects is None else suspects[:, :, CURRENT], branch)
    slots, is_used = _watched(writer, [abs(phasor) - 1], network.walk[network.ends[1, branch]], suspects, 2)
    if not is_used.any():
        return
    turns = np.exp(1j * np.angle(np.take_along_axis(phasor, slots, axis=1)))
    along, across = (
        [part[is_used.ravel()] for part in writer.changes(gauges, slots, turns * quarter)] for quarter in (1, 1j)
    )
    point, end = np.nonzero(is_used)[0], slots[is_used]
    origin = writer.origin("current", "line", np.take(network.branch_labels(), branch), "max_current_ka")
    origins, loading = Origins.of(origin, point * len(branch) + end), abs(phasor[point, end])
    probe = writer.probe(origins, loading - 1 > -NEAR_PU / PU_PER_SHARE, point, gauges[end], turns[is_used])
    allowed = 1 - _cushioned(writer, loading - 1, 1 / PU_PER_SHARE) + writer.give(point) / PU_PER_SHARE
    members = stack([as_expression(allowed).broadcast_to(loading.shape), along[0] + loading + probe, across[0]], -1)
    rating_kva = network.rating_kva.min(axis=0)[branch]
    model.wordings.append((origin, current_wording(rating_kva)))
    if writer.tangent.inputs.are_crowded:  # the cone's tangent; later rounds turn it
        model.rarely_binding.append(model.as_rows(origins, (members[:, 1] - members[:, 0]) * rating_kva[end] <= 0))
    else:
        model.cones.append(model.as_cones(origins, members * rating_kva[end, None]))
    if not (errors := stack([np.zeros(len(point)), along[1], across[1]], -1)).is_constant:
        discs = model.as_cones(origins, (members + errors) * rating_kva[end, None])
        writer.uncertain_discs = discs[np.flatnonzero(model.random_rows(discs.matrix).reshape(-1, 3).any(axis=1))]


def _watched(
    writer: Writer, excesses: list[Floats], place: Ints, suspects: Mask | None, rows_each: int
) -> tuple[Ints, Mask]:
    inputs, limits = len(writer.tangent.inputs.bus), len(place)
    if fits_whole(writer.points, rows_each * limits, inputs, len(writer.network)):
        return as_slots(np.ones((writer.points, limits), bool))
    if writer.expansion.is_whole:
        raise InputError("this feeder is too large to export under `ac`. Name another model.", ("feeder", "model"))
    chosen = nearest_by_region(excesses, place, REGIONS)
    if writer.tangent.inputs.are_crowded and not len(writer.tangent.uncertain_buses):
        chosen = thinned(chosen, excesses, NEAR_PU / (PU_PER_SHARE if rows_each > 1 else 1.0))
    return as_slots(chosen if suspects is None else chosen | suspects.reshape(chosen.shape))


def _cushioned(writer: Writer, excess: Floats, per_pu: float) -> Floats:
    """How far inside each limit to stay. One that is kept may stay where it is, so none gets too tight."""
    cushion = writer.expansion.cushion_pu * per_pu
    return np.where(excess <= BREACH_TOLERANCE, np.minimum(cushion, -excess), cushion)


def _among(suspects: Mask | None, limits: Ints) -> Mask | None:
    return None if suspects is None else suspects[..., limits]
