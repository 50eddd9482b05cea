"""A bound from the convex hull of each copy's graph, whose points are generated as columns.

    Σ λ = 1,    Σ λ x = u,    Σ λ f(x) = y    over the points x of a copy

At the duals (μ, π, σ) of these rows, a point's reduced cost is -μ - π x - σ f(x). Its least value in each copy's box,
added to the program's optimum, is a bound in every round.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from flexwright._search.network_points import with_more_columns
from flexwright._search.open_solvers import solve_open
from flexwright.compilers._networks.apart import MOST_FREE_INPUTS, Copies
from flexwright.compilers._networks.splitting import Lowest, lowest
from flexwright.compilers._program import Outcome, Program
from flexwright.compilers._scaling import UNITS_A_RANGE, cost_unit
from flexwright.dsl._algebra.blocks import Columns, Rows
from flexwright.dsl._algebra.origins import Origin, Origins
from flexwright.dsl._base.arrays import Floats, Ints, joined, selector

_MOST_ROUNDS = 40
_FIRST_BOXES, _MOST_BOXES, _MOST_IN_ALL = 64, 1024, 100_000  # open at a time, for each copy
_FIRST_GAP = 0.003  # to the hull's optimum, while there is no point
_NO_BREACH = 1e-5  # units


@dataclass(eq=False)
class _Graph:
    """The points found so far for one call. Each copy has one row of `ties`: 1, its inputs, its outputs."""

    own: Copies
    boxes: Floats
    copy: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    points: Floats = field(default_factory=lambda: np.empty((0, 0)))

    def add(self, copy: Ints, inputs: Floats) -> None:
        points = np.hstack([np.ones((len(copy), 1)), inputs, self.own.network.predict(inputs)])
        self.copy, self.points = (
            np.append(self.copy, copy),
            np.vstack([self.points.reshape(-1, points.shape[1]), points]),
        )

    @property
    def inputs(self) -> Floats:
        return self.points[:, 1 : 1 + self.boxes.shape[2]]

    def within(self, boxes: Floats) -> _Graph:
        """For other boxes: the points inside them, and the corners of those that changed."""
        inner = _Graph(self.own, boxes)
        if len(self.copy):
            is_inside = ((boxes[0, self.copy] <= self.inputs) & (self.inputs <= boxes[1, self.copy])).all(axis=1)
            inner.copy, inner.points = self.copy[is_inside], self.points[is_inside]
        changed = np.flatnonzero((boxes != self.boxes).any(axis=(0, 2)) | (not len(self.copy)))
        free = np.flatnonzero((boxes[0] < boxes[1]).any(axis=0))[:MOST_FREE_INPUTS]
        shares = np.full((2 ** len(free) + 1, boxes.shape[2]), 0.5)
        shares[:-1, free] = np.arange(2 ** len(free))[:, None] >> np.arange(len(free)) & 1
        corners = np.where(
            shares[:, None] == 1,
            boxes[1, changed],
            boxes[0, changed] + shares[:, None] * np.ptp(boxes[:, changed], axis=0),
        )
        inner.add(np.tile(changed, len(shares)), corners.reshape(-1, boxes.shape[2]))
        return inner


@dataclass(eq=False)
class Hull:
    """One node of a search: a convex program, and a box for each copy."""

    program: Program
    graphs: list[_Graph]
    bound: float = -np.inf
    point: Floats | None = None  # of the last program, with each point's weight after its own columns
    most_boxes: int = _FIRST_BOXES  # that pricing has needed so far
    _duals: list[Floats] = field(default_factory=list)
    _priced: list[Lowest] = field(default_factory=list)
    _dual_bound: float = -np.inf  # at those duals
    _basis: object = None

    @staticmethod
    def of(program: Program, copies: list[Copies]) -> Hull:
        return Hull(program, [_Graph(own, own.boxes).within(own.boxes) for own in copies])

    def within(self, boxes: list[Floats]) -> Hull:
        return Hull(
            self.program,
            [graph.within(own) for graph, own in zip(self.graphs, boxes, strict=True)],
            self.bound,
            most_boxes=self.most_boxes,
        )

    @property
    def boxes(self) -> list[Floats]:
        return [graph.boxes for graph in self.graphs]

    @property
    def has_duals(self) -> bool:
        return bool(self._priced)

    def add(self, solution: Floats) -> None:
        for graph in self.graphs:
            graph.add(np.arange(len(graph.own.inputs)), np.clip(solution[graph.own.inputs], *graph.boxes))

    def _master(self, *, is_elastic: bool) -> Program:
        program, size, blocks, tied = self.program, len(self.program.columns), [], []
        assert program.units is not None
        for graph in self.graphs:
            (count, width), copies = graph.points.shape, len(graph.own.inputs)
            rows = (graph.copy[:, None] * width + np.arange(width)).ravel()
            entries = (graph.points - self._origin(graph)[graph.copy]).ravel(), rows, np.arange(count + 1) * width
            blocks.append(sparse.csc_array(entries, (copies * width, count)))
            tied.append(np.hstack([np.full((copies, 1), -1), graph.own.inputs, graph.own.outputs]).ravel())
        columns, weights = joined(tied, np.int64), sparse.block_diag(blocks, "csr")
        levels = np.where(columns < 0, 1.0, -joined([self._origin(graph).ravel() for graph in self.graphs]))
        parts, cost = [-selector(columns, size), weights], np.zeros(weights.shape[1])
        origins = [Origins.of(Origin(f"hull.{at}", graph.copy.shape)) for at, graph in enumerate(self.graphs)]
        if is_elastic:
            give = sparse.diags_array(np.where(columns < 0, 0.0, program.units[columns] * UNITS_A_RANGE))
            parts, cost = [*parts, give, -give], np.append(cost, np.full(2 * len(columns), UNITS_A_RANGE))
            origins.append(Origins.of(Origin("hull.give", (2 * len(columns),))))
            program = replace(program, cost=0 * program.cost, offset=0.0, quadratic=None)
        added = Columns(0 * cost, np.full(len(cost), np.inf), np.zeros(len(cost), bool), Origins.join(origins))
        program = with_more_columns(program, added, cost, np.full(len(cost), 1 / UNITS_A_RANGE))
        matrix = sparse.hstack(parts, format="csr")
        matrix.eliminate_zeros()
        ties = Rows(matrix, levels, levels, Origins.of(Origin("hull", levels.shape)))
        return replace(program, rows=Rows.join([program.rows, ties], matrix.shape[1]))

    @staticmethod
    def _origin(graph: _Graph) -> Floats:
        """Points are measured from a corner of their copy's first box, which keeps a constant out of the rows."""
        corner = graph.own.boxes[0]
        return np.hstack([np.zeros((len(corner), 1)), corner, graph.own.network.predict(corner)])

    def _price(self, outcome: Outcome, tolerance: float) -> tuple[float, float]:
        """Add each copy's best point. Returns a bound on the sum of the reduced costs, and that of the points found."""
        assert outcome.row_duals is not None
        duals, least, found = outcome.row_duals[len(self.program.rows) :], 0.0, 0.0
        self._duals, self._priced = [], []
        for graph in self.graphs:
            origin, size = self._origin(graph), graph.boxes.shape[2]
            own, duals = duals[: origin.size].reshape(origin.shape), duals[origin.size :]
            priced = lowest(
                graph.own.network, graph.boxes, -own[:, 1 : 1 + size], -own[:, 1 + size :], tolerance, self.most_boxes
            )
            level = own[:, 0] - (own * origin).sum(axis=1)
            better = np.flatnonzero(priced.value < level - tolerance / 10)
            graph.add(better, priced.point[better])
            least, found = least + (priced.bound - level).sum(), found + np.minimum(priced.value - level, 0).sum()
            self._duals.append(own)
            self._priced.append(priced)
        return least, found

    def generate(self, ceiling: float, enough: float, deadline: float) -> None:
        """Raise `bound` until it is within `enough` of `ceiling` or of the hull's optimum, or far nearer the latter."""
        copies, distance = sum(len(graph.own.inputs) for graph in self.graphs), np.inf
        assert self.program.units is not None
        limit = int(np.clip(_MOST_IN_ALL // copies, _FIRST_BOXES, _MOST_BOXES))
        unit = cost_unit(self.program, self.program.units)
        for _ in range(_MOST_ROUNDS):
            outcome = solve_open(self._master(is_elastic=False), deadline, self._basis, is_trial=True)
            if outcome.stop == "infeasible":
                self.point, self._priced = None, []
                outcome = solve_open(self._master(is_elastic=True), deadline)
                if outcome.stop == "optimal" and outcome.bound is not None:
                    least, found = self._price(outcome, max(outcome.bound, _NO_BREACH) / (10 * copies))
                    self.most_boxes, self._priced = min(2 * self.most_boxes, limit), []
                    if outcome.bound + least <= _NO_BREACH:
                        continue
                self.bound = np.inf if outcome.stop in ("optimal", "infeasible") else self.bound
                return
            if outcome.stop != "optimal" or outcome.bound is None:
                return
            self.point, self._basis = outcome.point, outcome.basis
            distance = min(distance, outcome.bound - self.bound, copies * unit * UNITS_A_RANGE)
            least, found = self._price(outcome, max(enough / 4, distance / 30) / copies)
            self._dual_bound = outcome.bound + least
            self.bound = max(self.bound, self._dual_bound)
            distance, room = min(distance, -least), ceiling - self.bound
            near = room / 5 if room < np.inf else _FIRST_GAP * max(abs(self.bound - self.program.offset), unit)
            if room <= enough or outcome.bound - self.bound <= max(enough / 2, near):
                return
            if found > least / 2:  # the bound lags the points
                if self.most_boxes >= limit and found > least / 10:
                    return
                self.most_boxes = min(4 * self.most_boxes, limit)

    def narrowed(self, ceiling: float) -> list[Floats]:
        """Boxes around all inputs whose reduced cost leaves room for a solution that costs no more than `ceiling`."""
        if not self._priced or ceiling == np.inf:
            return self.boxes
        boxes, room = [], max(ceiling - self._dual_bound, 0.0) + 1e-9 * abs(ceiling)
        for graph, duals, priced in zip(self.graphs, self._duals, self._priced, strict=True):
            prices, most = np.split(-duals[:, 1:], [graph.boxes.shape[2]], axis=1), 2 * _FIRST_BOXES
            kept = lowest(graph.own.network, graph.boxes, prices[0], prices[1], 0.0, most, priced.bound + room).boxes
            boxes.append(np.where(kept[0] <= kept[1], np.clip(kept, *graph.boxes), graph.boxes))
        return boxes

    def halves(self) -> list[Hull]:
        """Split the copy whose mixture of points is dearest to make true, along the input most inside its box."""
        assert self.point is not None
        choices = []
        for at, (graph, duals) in enumerate(zip(self.graphs, self._duals, strict=True)):
            own, inputs = graph.own, self.point[graph.own.inputs]
            errors = abs(own.network.predict(inputs) - self.point[own.outputs])
            prices = abs(duals[:, 1 + inputs.shape[1] :])
            weighted = (errors * (prices + 1e-3 * prices.mean() + 1e-12)).sum(axis=1)
            choices.append((weighted.max(), at, int(weighted.argmax())))
        _, at, copy = max(choices)
        graph = self.graphs[at]
        (lower, upper), whole = graph.boxes[:, copy], np.ptp(graph.own.boxes[:, copy], axis=0)
        here = self.point[graph.own.inputs[copy]]
        inside = (here - lower) * (upper - here) + 0.01 * (upper - lower) ** 2
        along = int((inside / np.where(whole > 0, whole, 1.0) ** 2).argmax())
        halves = []
        for side in (0, 1):
            boxes = [box.copy() for box in self.boxes]
            boxes[at][side, copy, along] = (here[along] + (lower[along] + upper[along]) / 2) / 2
            halves.append(self.within(boxes))
        return halves
