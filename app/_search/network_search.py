"""Solves a problem whose networks are set apart: points by descent, and a bound from their hulls."""

from __future__ import annotations

import heapq
import itertools
import time
from dataclasses import replace

import numpy as np

from flexwright._search.audit import audit
from flexwright._search.hull import Hull
from flexwright._search.network_points import NetworkPoints
from flexwright._search.open_solvers import solve_open
from flexwright._search.solution import Solution
from flexwright.backends._backend import LINEAR
from flexwright.compilers._networks.apart import FEW_FREE_INPUTS, Apart
from flexwright.compilers._pipeline import fit, lower
from flexwright.compilers._program import CONVEX, INTEGER_TOLERANCE, Outcome
from flexwright.dsl._algebra.blocks import term_sizes
from flexwright.dsl._algebra.expression import between
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._base.arrays import Floats, joined, padded
from flexwright.dsl._base.progress import log
from flexwright.dsl._scheduling.options import SolveOptions

_FAST_GAP, _GAP_BEFORE_BINARIES = 2e-3, 1e-4
_SETTLED = (1e-7, 3e-5)  # of the cost: the least and the most that a descent's last step may gain
_SAMPLES, _SAMPLED_STARTS, _MOST_STARTS = 20_000, 3, 30
_NARROWER = 0.7  # the boxes' mean width against the last, for another round to be worth it
_SHARE_BEFORE_BINARIES = 0.6  # of the time
_ROW_TOLERANCE, _LAST_DIGITS = 1e-4, 1e-8  # of a unit, and of a value
_COARSE, _NOISE = 1e-3, 1e-6  # a resolution against the cost, and a cost against the resolution
_NODES_A_DESCENT = 30
_FAST_SECONDS_A_COPY = 0.05
_SECONDS_A_NEURON = 0.006  # for the hull, since binaries are quick on few neurons


class NetworkSearch:
    def __init__(self, apart: Apart, options: SolveOptions, deadline: float) -> None:
        self._apart, self._options, self._started = apart, options, time.monotonic()
        has_binaries_after = not apart.is_smooth and (options.effort == "exact" or not apart.has_hull)
        self._deadline = deadline - has_binaries_after * (1 - _SHARE_BEFORE_BINARIES) * (deadline - self._started)
        lowered = lower(apart.outer, options.changed(formulation="big_m"), lazy=True, holds_back=False)
        self.compiled = compiled = replace(fit(lowered, [LINEAR | CONVEX]), source=apart.whole)
        compiled.ledger.records.append(apart.record)
        self._copies = [
            replace(
                own,
                inputs=np.searchsorted(compiled.kept, own.inputs),
                outputs=np.searchsorted(compiled.kept, own.outputs),
            )
            for own in apart.copies
        ]
        self._points, self._rng = (
            NetworkPoints(compiled.program, self._copies, self._deadline),
            np.random.default_rng(options.seed),
        )
        self._gap = max(options.gap, _FAST_GAP) if options.effort == "fast" else options.gap
        if not apart.is_smooth:  # boxes close in on a kink slowly, and binaries finish at once
            self._gap = max(self._gap, _GAP_BEFORE_BINARIES)
        self._boxes, self._incumbent = [own.boxes for own in apart.copies], np.empty(0)
        self.best, self._doubt = Solution(), 0.0

    def run(self, start: Solution | None) -> Solution:
        best = self.best
        try:
            if clash := self.compiled.program.contradiction():
                return Solution("infeasible", note=f"{clash} cannot hold.")
            if start is not None and start.point is not None:
                self._descend_from(
                    joined(
                        [own.call.inputs.at(padded(start.point, self.compiled.width)).ravel() for own in self._copies]
                    )
                )
            if not (start and start.is_held and best.point is not None):
                self._search()
        except KeyboardInterrupt:
            best.interrupted = True
        if best.point is not None:
            best.bound = min(best.bound, best.cost) - self._doubt
            best.status, best.note = "optimal" if best.gap <= self._options.gap else "feasible", ""
        elif best.bound == np.inf:
            return Solution("infeasible")
        elif best.status == "no_solution":
            best.note = (
                "Stopped by Ctrl-C." if best.interrupted else "No point was found in time. Raise the time limit."
            )
        return best

    def narrowed(self, model: Model) -> Model:
        """With the networks' inputs kept to where a point may be that is no worse than the best."""
        model = model.copy()
        for own, boxes in zip(self._apart.copies, self._boxes, strict=True):
            room = 1e-6 * np.ptp(own.boxes, axis=0)
            model.require(
                own.call.origin.part("narrowed", own.network.input_size),
                between(boxes[0] - room, own.call.inputs, boxes[1] + room),
            )
        return model

    @property
    def _enough(self) -> float:
        return 0.9 * self._gap * self.best.scale + self.best.resolution if self.best.point is not None else 0.0

    def _is_done(self) -> bool:
        return self.best.gap <= self._gap or self.best.bound == np.inf or time.monotonic() > self._deadline

    def _descend_from(self, inputs: Floats) -> None:
        best = self.best
        if best.point is not None:
            tolerance = float(np.clip(self._gap / 10, *_SETTLED)) * best.scale
        else:  # the cost's size is not known yet
            tolerance = _SETTLED[1] * float(abs(self.compiled.program.cost) @ self.compiled.units[self.compiled.kept])
        is_brief = best.point is not None and self._apart.has_hull and self._options.effort == "exact"  # more follow
        self._offer(self._points.descend_from(inputs, tolerance, is_brief=is_brief))

    def _keeps_the_rows(self, solution: Floats) -> bool:
        """With the networks' true outputs. The audit's tolerance grows with a value, so an offset would excuse much."""
        point, units = self.compiled.settle(solution), self.compiled.units
        sizes = _ROW_TOLERANCE * units + _LAST_DIGITS * abs(point)
        return all((rows.outside(point) <= term_sizes(rows.matrix, sizes)).all() for rows in self._apart.whole.rows)

    def _offer(self, solution: Floats | None) -> None:
        best = self.best
        if solution is None or not self._keeps_the_rows(solution):
            return
        if (found := audit(self.compiled, solution, best.cost)).point is None or found.cost >= best.cost:
            return
        best.point, best.cost, best.stake, best.resolution = found.point, found.cost, found.stake, found.resolution
        # An output's range may dwarf the cost, as an exponential's does. The programs' bounds are then only that good.
        is_dwarfed = _NOISE * found.resolution < abs(found.cost) < found.resolution / _COARSE
        self._doubt, best.resolution = (found.resolution, 0.0) if is_dwarfed else (0.0, found.resolution)
        best.first_point_s, self._incumbent = best.first_point_s or time.monotonic() - self._started, solution
        best.solved = self.compiled.program, Outcome("limit", solution)
        self._show()

    def _show(self) -> None:
        sign = -1.0 if self.compiled.program.maximize else 1.0
        log.info("Best %.6g, bound %.6g", sign * self.best.cost, sign * min(self.best.bound, self.best.cost))

    def _search(self) -> None:
        relaxed, best = self.compiled.program.relaxed(), self.best
        outer = solve_open(relaxed, self._deadline)
        if outer.stop == "infeasible":
            best.bound = np.inf
            return
        best.bound = -np.inf if outer.bound is None else outer.bound
        hull = Hull.of(relaxed, self._copies) if self._apart.has_hull and outer.stop == "optimal" else None
        if hull is not None and not self._apart.is_smooth and self._options.effort == "exact":
            neurons = sum(own.network.neurons * len(own.inputs) for own in self._copies)
            self._deadline = min(self._deadline, time.monotonic() + _SECONDS_A_NEURON * neurons)
        middle_inputs = joined([own.boxes.mean(axis=0).ravel() for own in self._copies])
        if (
            hull is not None
            and max((np.ptp(own.boxes, axis=0) > 0).sum(axis=1).max() for own in self._copies) > FEW_FREE_INPUTS
        ):
            self._descend_from(middle_inputs)  # since such a hull takes long
            if best.point is not None and self._options.effort == "fast":
                copies = sum(len(own.inputs) for own in self._copies)
                self._deadline = min(self._deadline, time.monotonic() + max(1.0, _FAST_SECONDS_A_COPY * copies))
        if hull is not None:
            middle = (time.monotonic() + self._deadline) / 2
            hull.generate(best.cost, self._enough, middle)
            self._follow(hull)
        for number in range(_MOST_STARTS):
            if self._is_done() or (best.point is not None and (hull or number > _SAMPLED_STARTS)):
                break
            self._descend_from(self._points.sampled(_SAMPLES, self._rng) if number else middle_inputs)
        if outer.stop == "unbounded" and best.point is not None:  # the networks' own columns are all bounded
            self.best.status, best.point, best.note = "unbounded", None, "The objective can improve without end."
        elif hull is not None and not self._is_done():
            hull = self._narrow(hull)
            if self._options.effort == "exact" or best.point is None:
                self._branch(hull)
        is_for_binaries = not self._apart.is_smooth and self._options.effort == "exact" and best.gap > self._options.gap
        if hull is not None and is_for_binaries:
            self._boxes = hull.narrowed(best.cost + best.resolution + self._doubt)

    def _follow(self, hull: Hull) -> None:
        """Take its bound and its point. Where that mixes points of a copy, descend from it."""
        self.best.bound = max(self.best.bound, hull.bound)
        self._show()
        if hull.point is not None:
            self._offer(hull.point[: len(self.compiled.kept)])
            is_mixed = self.best.cost - hull.program.objective(hull.point[: len(self.compiled.kept)]) > self._enough
            if is_mixed and not self._is_done():
                self._descend_from(hull.point[self._points.inputs])

    def _narrow(self, hull: Hull) -> Hull:
        while not self._is_done():
            if self._incumbent.size:
                hull.add(self._incumbent)
            hull.generate(self.best.cost, self._enough, self._deadline)
            self._follow(hull)
            if self._is_done() or self._options.effort == "fast" or self.best.point is None:
                break
            self._boxes, before = (
                hull.narrowed(self.best.cost + self.best.resolution + self._doubt),
                joined([np.ptp(box, axis=0).ravel() for box in hull.boxes]),
            )
            after = joined([np.ptp(box, axis=0).ravel() for box in self._boxes])
            if not before.any() or np.mean(after[before > 0] / before[before > 0]) > _NARROWER:
                break
            hull = hull.within(self._boxes)
        return hull

    def _branch(self, root: Hull) -> None:
        """Best bound first, on a fractional integer or else on an input."""
        order, best, visits = itertools.count(), self.best, 0
        nodes, closed = [(root.bound, next(order), root)], np.inf
        while nodes and not self._is_done() and not (self._options.effort == "fast" and best.point is not None):
            _, _, node = heapq.heappop(nodes)
            if node.point is None or not node.has_duals:
                closed = min(closed, node.bound)
                continue
            if (visits := visits + 1) % _NODES_A_DESCENT == 0 or best.point is None:
                self._show()
                self._descend_from(node.point[self._points.inputs])
            for child in self._by_integer(node) or node.halves():
                child.generate(best.cost, self._enough, self._deadline)
                if child.point is not None:
                    self._offer(child.point[: len(self.compiled.kept)])
                if child.bound >= best.cost - self._enough:
                    closed = min(closed, child.bound)
                else:
                    heapq.heappush(nodes, (child.bound, next(order), child))
            best.bound = max(best.bound, min(closed, nodes[0][0] if nodes else np.inf))

    def _by_integer(self, node: Hull) -> list[Hull]:
        assert node.point is not None
        columns, values = node.program.columns, node.point[: len(node.program.columns)]
        leaks = self.compiled.program.columns.integer * abs(values - values.round())
        if leaks.max() <= INTEGER_TOLERANCE:
            return []
        column, lower, upper = leaks.argmax(), columns.lower.copy(), columns.upper.copy()
        lower[column], upper[column] = np.ceil(values[column]), np.floor(values[column])
        sides = node.program.with_columns(lower=lower), node.program.with_columns(upper=upper)
        return [replace(node.within(node.boxes), program=program) for program in sides]
