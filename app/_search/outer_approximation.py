"""Solves a program with cones or squares on a backend that has none (Duran and Grossmann, 1986).

Tangent planes make a relaxation, whose optimum is a bound. Clarabel, with the integers held at that optimum's values,
gives a point and the next planes. This ends when the two meet.
"""

from __future__ import annotations

import time
from dataclasses import replace

import numpy as np
from scipy import sparse

from flexwright._search.tangents import Discs, Entropies, Parabolas, Tangents
from flexwright.backends._backend import Backend, Settings, load_backend
from flexwright.compilers._program import CONVEX, TOLERANCE, Feature, Outcome, Program, Stop, first_breach
from flexwright.compilers._scaling import UNITS_A_RANGE, cost_unit, power_of_two
from flexwright.dsl._algebra.blocks import Columns, Cones, Rows
from flexwright.dsl._algebra.expression import Expression
from flexwright.dsl._algebra.origins import Origins
from flexwright.dsl._base.arrays import Floats, Ints, widen
from flexwright.dsl._base.errors import SolverError

_MOST_ROUNDS = 500
_ROUNDS_ALONE = 4  # for line ratings, which a few warm LPs mostly settle before a cone solver has started
_INSIDE = TOLERANCE / 10  # a cone that is broken by less needs no plane
_RESOLUTION = 1e-6  # of the cost's unit
_LAST_POINT_S = 1.0  # for a point on the integers that a search out of time ends with
_STALLED = 1e-9  # of a unit
_WIDENING = 30.0


class OuterApproximation:
    """A backend for one program, and for its variants with other bounds and more rows. It keeps its planes."""

    def __init__(self, backend: Backend, native: frozenset[Feature], program: Program, tolerance: float) -> None:
        assert program.units is not None
        self.takes = (native | CONVEX,)
        self._backend, self._native, self._tolerance = backend, native, tolerance
        self._cone_solver = load_backend("clarabel", None)
        self._size, self._units = len(program.columns), program.units
        self._added: list[Columns] = []
        self._kept_cones: list[Cones] = []
        self._blocks: list[Tangents] = []
        self._squared: Ints = np.empty(0, np.int64)
        cones = list(program.cones)
        if program.quadratic is not None and Feature.QUADRATIC_COST not in native:
            cones.append(self._squares_of(program))
        for block in cones:
            self._approximate(block)
        width = len(self._units)
        self._rows = Rows.join([block.totals(width) for block in self._blocks if isinstance(block, Parabolas)], width)
        self._rows_seen = 0

    def _new_columns(self, origins: Origins, units: Floats) -> Ints:
        count = len(origins)
        self._added.append(Columns(np.zeros(count), np.full(count, np.inf), np.zeros(count, bool), origins))
        self._units = np.append(self._units, power_of_two(units))
        return np.arange(len(self._units) - count, len(self._units))

    def _picking(self, columns: Ints) -> Expression:
        matrix = sparse.eye_array(len(self._units), format="csr")[columns.ravel()]
        return Expression(None, matrix, np.zeros(columns.shape))

    def _squares_of(self, program: Program) -> Cones:
        """The quadratic cost, which is diagonal, as a new column above each square."""
        assert program.quadratic is not None
        self._squared = np.flatnonzero(program.quadratic.diagonal())
        origins = program.columns.origins[self._squared].part("square")
        squares = self._new_columns(origins, self._units[self._squared] ** 2 * UNITS_A_RANGE)
        members = self._picking(np.column_stack([squares, self._squared]))
        return Cones("square", members.matrix, members.offset, origins)

    def _approximate(self, cones: Cones) -> None:
        feature = Feature.EXPONENTIAL_CONES if cones.kind == "exponential" else Feature.SECOND_ORDER_CONES
        if feature in self._native and cones.matrix.shape[1] == self._size:
            self._kept_cones.append(cones)
        elif cones.kind == "exponential":
            self._blocks.append(Entropies(cones))
        elif cones.kind == "second_order" and cones.dimension <= 3:
            self._blocks.append(Discs(cones))
        elif cones.kind == "square" and cones.dimension == 2 and cones.matrix.shape[1] > self._size:
            heights = Expression(None, cones.matrix, cones.offset)[:, :1]
            self._blocks.append(Parabolas(cones, heights, cones.member_units(self._units)[:, 1:]))
        else:
            units, entries = cones.member_units(self._units), cones.dimension - 1
            share_unit = np.maximum(units[:, 0], abs(cones.offset[:, 0]) / UNITS_A_RANGE) / entries
            origins = cones.origins[np.repeat(np.arange(len(cones)), entries)].part("share")
            shares = self._new_columns(origins, np.repeat(share_unit, entries)).reshape(-1, entries)
            self._blocks.append(Parabolas(cones, self._picking(shares), units[:, 1:]))

    def _lifted(self, point: Floats) -> Floats:
        lifted = np.append(point, np.zeros(len(self._units) - self._size))
        for block in self._blocks:
            if isinstance(block, Parabolas):
                block.fill(lifted)
        return lifted

    def _relaxation(self, program: Program) -> Program:
        width = len(self._units)
        self._add([program.rows[np.arange(self._rows_seen, len(program.rows))]])
        self._rows_seen = len(program.rows)
        cost, quadratic = np.append(program.cost, np.zeros(width - self._size)), program.quadratic
        if quadratic is not None and self._squared.size:
            cost[self._size : self._size + len(self._squared)], quadratic = quadratic.diagonal()[self._squared], None
        elif quadratic is not None:
            quadratic = sparse.block_diag([quadratic, sparse.csr_array((width - self._size,) * 2)], format="csr")
        return replace(
            program,
            columns=Columns.join([program.columns, *self._added]),
            rows=self._rows,
            cost=cost,
            quadratic=quadratic,
            cones=tuple(replace(cones, matrix=widen(cones.matrix, width)) for cones in self._kept_cones),
            units=self._units,
        )

    def _add(self, parts: list[Rows]) -> None:
        """Rows only ever go at the end, so that the last basis stays a good start."""
        if parts := [rows for rows in parts if len(rows)]:
            self._rows = Rows.join([self._rows, *parts], len(self._units))

    def _cut_off(self, lifted: Floats) -> bool:
        """Add planes for the cones that a point of the relaxation breaks. Returns whether it breaks any."""
        broken = [(block, np.flatnonzero(block.cones.excess(lifted, self._units) > _INSIDE)) for block in self._blocks]
        self._add([block.at(picked, lifted, 0.0) for block, picked in broken if picked.size])
        return any(picked.size for _, picked in broken)

    def _enclose(self, point: Floats, offset: float) -> None:
        """Two planes close on either side of an optimum make a kink there, which the relaxation then keeps to."""
        lifted = self._lifted(point)
        for block in self._blocks:
            near = np.flatnonzero(block.cones.excess(lifted, self._units) > -self._tolerance)
            if near.size:
                self._add([block.at(near, lifted, side * offset) for side in (-1, 1)])

    def _convex_optimum(self, program: Program, held: Floats | None, seconds: float) -> Outcome:
        """With the integers, and the zero of each SOS1 pair and indicator, `held` as at a point; or else relaxed."""
        convex = program.relaxed() if held is None else program.with_choices_of(held)
        lower, upper = convex.columns.lower, convex.columns.upper
        try:
            outcome = self._cone_solver.solve(convex, Settings(seconds, is_trial=held is not None))
        except SolverError:  # the planes alone get there too, only more slowly
            return Outcome("limit")
        if outcome.point is None or not np.isfinite(outcome.point).all():
            return replace(outcome, point=None)
        return replace(outcome, point=np.where(lower == upper, lower, outcome.point))

    def solve(self, program: Program, settings: Settings) -> Outcome:
        deadline, units = time.monotonic() + settings.time_limit_s, self._units[: self._size]
        is_convex = program.features <= CONVEX
        best, cost, bound, basis = None, np.inf, -np.inf, settings.basis
        offset = np.sqrt(self._tolerance) / (2 if is_convex else _WIDENING)
        resolution = _RESOLUTION * cost_unit(program, units)
        tried: set[bytes] = set()

        def offer(point: Floats | None) -> None:
            nonlocal best, cost
            if point is None or program.objective(point) >= cost:
                return
            if not first_breach(point, program.columns, [program.rows], units) and not first_breach(
                point, program.columns, [*program.cones], units, _INSIDE
            ):
                best, cost = point, program.objective(point)

        def is_within(gap: float, lower: float) -> bool:
            return best is not None and cost - lower <= gap * abs(cost) + resolution

        offer(settings.start)
        guide: Outcome | None = None
        last: Floats | None = None
        is_alone = all(isinstance(block, Discs) for block in self._blocks)
        stop: Stop = "limit"
        for number in range(_MOST_ROUNDS):
            if (seconds := deadline - time.monotonic()) <= 0:
                break
            if guide is None and (not is_alone or (is_convex and number >= _ROUNDS_ALONE)):
                guide = self._convex_optimum(program, None, seconds)
                if guide.stop in ("unbounded", "interrupted"):
                    return Outcome(guide.stop)
                if guide.point is not None:
                    self._enclose(guide.point, offset)
                    offer(guide.point)
                bound = bound if guide.bound is None else max(bound, guide.bound)
                seconds = max(deadline - time.monotonic(), _LAST_POINT_S / 100)
            start = None if best is None or is_convex else self._lifted(best)
            inner = replace(settings, time_limit_s=seconds, gap=settings.gap / 2, start=start, basis=basis)
            outcome = self._backend.solve(self._relaxation(program), inner)
            basis = outcome.basis or basis
            if outcome.stop == "unbounded" and (guide is None or (guide.point is not None and offset < 1 / TOLERANCE)):
                is_alone = False
                if guide is not None and guide.point is not None:
                    self._enclose(guide.point, offset := offset * _WIDENING)
                continue
            if outcome.point is None:
                if outcome.stop == "unbounded" and guide is not None and guide.stop == "infeasible":
                    return Outcome("infeasible")
                if outcome.stop == "infeasible" and best is None:
                    return outcome
                stop = "interrupted" if outcome.stop == "interrupted" else "limit"
                break
            point = outcome.point[: self._size]
            own_bound = -np.inf if outcome.bound is None else outcome.bound
            bound = max(bound, own_bound)
            offer(point)
            # Where the cone solver has proved the optimum, the backend need only confirm it.
            if is_within(settings.gap, bound) and is_within(max(settings.gap, self._tolerance), own_bound):
                stop = "optimal"
                break
            if last is not None and (abs(outcome.point - last) <= _STALLED * self._units).all():
                # The planes are lost in the solver's tolerance. An integer that leaks is the search's to branch on.
                integers = point[program.columns.integer]
                stop, best = outcome.stop, point if best is None or (integers != integers.round()).any() else best
                break
            last, has_cut = outcome.point, self._cut_off(outcome.point)
            assignment = point[program.columns.integer].round().tobytes()
            if has_cut and not is_convex and (assignment not in tried or len(program.sos1_pairs)):
                tried.add(assignment)
                polished = self._convex_optimum(program, point, max(deadline - time.monotonic(), _LAST_POINT_S))
                if polished.point is not None:
                    self._enclose(polished.point, offset)
                    offer(polished.point)
            if outcome.stop != "optimal" or not has_cut or (not is_convex and is_within(settings.gap, bound)):
                stop, best = outcome.stop, point if best is None and not has_cut else best
                break
        return Outcome(stop, best, bound if np.isfinite(bound) else None, basis=basis)
