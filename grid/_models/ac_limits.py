"""The feeder's own limits on voltages, currents and unbalance, in a linearisation of the AC power flow."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from flexwright.dsl._algebra.blocks import Rows
from flexwright.dsl._algebra.expression import Expression, as_expression, between, stack
from flexwright.dsl._algebra.origins import Origin, Origins
from flexwright.dsl._base.arrays import Floats, Ints, Mask, Sparse
from flexwright.dsl._base.errors import InputError
from flexwright.grid._circuit import read
from flexwright.grid._grid import BREACH_TOLERANCE, CURRENT, HIGH_VOLTAGE, LOW_VOLTAGE, UNBALANCE
from flexwright.grid._models.ac_writer import NEAR_PU, PU_PER_SHARE, Writer
from flexwright.grid._models.formulation import current_wording, unbalance_wording, voltage_wording
from flexwright.grid._models.watched import REGIONS, fits_whole, nearest_by_region, thinned

_AT_THE_LIMIT_PU = 1e-4
_MANY_BUSES = 2500  # beyond which the slopes of a limit cost more than the round that it may save


def write_voltages(writer: Writer) -> None:
    model, network, grid, suspects = writer.model, writer.network, writer.grid, writer.expansion.suspects
    limited = np.flatnonzero(~network.is_slack & ((grid.voltage_pu[0] > 0) | np.isfinite(grid.voltage_pu[1])))
    if not limited.size:
        return
    gauges, (floor_pu, ceiling_pu) = network.circuit.terminals[limited], grid.voltage_pu[:, limited]
    phasor = read(gauges, writer.tangent.voltage)
    excesses = [floor_pu - abs(phasor), abs(phasor) - ceiling_pu]
    suspects = None if suspects is None else suspects[:, :, LOW_VOLTAGE] | suspects[:, :, HIGH_VOLTAGE]
    point, bus = _watched(writer, excesses, network.walk[limited], _among(suspects, limited), 1)
    origin = writer.origin("voltage", "bus", np.take(network.buses, limited), "voltage_pu")
    alone_pu = grid.unmanaged_pu[:, limited]
    model.wordings.append((origin, voltage_wording(grid.voltage_pu[:, limited], None, alone_pu)))
    if not point.size:
        return
    turns = np.exp(1j * np.angle(phasor[point, bus]))
    change, errors = writer.changes(point, gauges[bus], turns)
    origins, (under, over) = Origins.of(origin, point * len(limited) + bus), (one[point, bus] for one in excesses)
    probe = writer.probe(origins, np.maximum(under, over) > -NEAR_PU, point, gauges[bus], turns)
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
    network, (branch, gauges) = writer.network, writer.network.rated_ends
    if not branch.size:
        return
    origin = writer.origin("current", "line", np.take(network.branch_labels(), branch), "max_current_ka")
    rating_kva = network.rating_kva.min(axis=0)[branch]
    writer.model.wordings.append((origin, current_wording(rating_kva)))
    loading = read(gauges, writer.tangent.voltage)
    _write_discs(writer, CURRENT, branch, origin, loading, lambda _, end: gauges[end], rating_kva, PU_PER_SHARE)


def write_unbalance(writer: Writer) -> None:
    """The ratio r = V₂ / V₁ of the sequences' voltages moves by dr = (dV₂ - r dV₁) / V₁."""
    if (limit := writer.grid.max_unbalance) is None:
        return
    network, voltage = writer.grid.phased, writer.tangent.voltage
    ratio, sites = network.unbalance(voltage), np.arange(len(network.three_phase_buses))
    positive = read(network.sequences[sites], voltage)

    def gauges(point: Ints, site: Ints) -> Sparse:
        change = network.sequences[len(sites) + site] - network.sequences[site] * ratio[point, site, None]
        return (change / (limit * positive[point, site, None])).tocsr()

    origin = writer.origin("unbalance", "bus", network.three_phase_sites(), "max_unbalance")
    writer.model.wordings.append((origin, unbalance_wording(limit)))
    _write_discs(writer, UNBALANCE, sites, origin, ratio / limit, gauges, np.full(len(sites), limit), limit)


def _write_discs(
    writer: Writer,
    kind: int,
    limits: Ints,
    origin: Origin,
    phasor: np.ndarray,
    gauges_at: Callable[[Ints, Ints], Sparse],
    size: Floats,
    pu_per_share: float,
) -> None:
    """|phasor + gauge · dV| ≤ 1 for those of the `(points, limits)` that are watched, in rows of the limit's `size`."""
    model, suspects = writer.model, writer.expansion.suspects
    suspects = _among(None if suspects is None else suspects[:, :, kind], limits)
    excess_pu = pu_per_share * (abs(phasor) - 1)
    point, limit = _watched(writer, [excess_pu], writer.grid.places(kind)[limits], suspects, 2)
    if not point.size:
        return
    gauges, turns = gauges_at(point, limit), np.exp(1j * np.angle(phasor[point, limit]))
    along, across = (writer.changes(point, gauges, turns * quarter) for quarter in (1, 1j))
    origins, share = Origins.of(origin, point * len(limits) + limit), abs(phasor[point, limit])
    probe = writer.probe(origins, excess_pu[point, limit] > -NEAR_PU, point, gauges, turns)
    allowed = 1 - _cushioned(writer, share - 1, 1 / PU_PER_SHARE) + writer.give(point) / pu_per_share
    members = stack([as_expression(allowed).broadcast_to(share.shape), along[0] + share + probe, across[0]], -1)
    # A crowd gets the cone's tangent, which later rounds turn. An unbalance can point anywhere, and would never settle.
    if writer.tangent.inputs.are_crowded and kind == CURRENT:
        model.rarely_binding.append(model.as_rows(origins, (members[:, 1] - members[:, 0]) * size[limit] <= 0))
    else:
        model.cones.append(model.as_cones(origins, members * size[limit, None]))
    if not (errors := stack([np.zeros(len(point)), along[1], across[1]], -1)).is_constant:
        discs = model.as_cones(origins, (members + errors) * size[limit, None])
        is_random = model.random_rows(discs.matrix).reshape(-1, 3).any(axis=1)
        writer.uncertain_discs.append(discs[np.flatnonzero(is_random)])


def _watched(
    writer: Writer, excesses: list[Floats], place: Ints, suspects: Mask | None, rows_each: int
) -> tuple[Ints, ...]:
    """The point and the limit of each that is written."""
    inputs, limits = len(writer.tangent.inputs), len(place)
    if fits_whole(writer.points, rows_each * limits, inputs, len(writer.network)):
        return np.nonzero(np.ones((writer.points, limits), bool))
    if writer.expansion.is_whole:
        raise InputError("this feeder is too large to export under `ac`. Name another model.", ("feeder", "model"))
    chosen = nearest_by_region(excesses, place, REGIONS)
    if (writer.tangent.inputs.are_crowded or len(writer.network) > _MANY_BUSES) and not writer.tangent.has_errors:
        chosen = thinned(chosen, excesses, NEAR_PU)
    return np.nonzero(chosen if suspects is None else chosen | suspects.reshape(chosen.shape))


def _cushioned(writer: Writer, excess: Floats, per_pu: float) -> Floats:
    """How far inside each limit to stay. One that is kept may stay where it is, so none gets too tight."""
    cushion = writer.expansion.cushion_pu * per_pu
    return np.where(excess <= BREACH_TOLERANCE, np.minimum(cushion, -excess), cushion)


def _among(suspects: Mask | None, limits: Ints) -> Mask | None:
    return None if suspects is None else suspects[..., limits]
