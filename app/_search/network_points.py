"""Points for a problem with networks, from their values and slopes alone."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from flexwright._search.descent import Iterate, Step, descend
from flexwright._search.open_solvers import solve_open
from flexwright.compilers._networks.apart import Copies
from flexwright.compilers._program import CONVEX, Program
from flexwright.compilers._scaling import cost_unit
from flexwright.dsl._algebra.blocks import Columns, Rows
from flexwright.dsl._algebra.origins import Origin, Origins
from flexwright.dsl._base.arrays import Floats, block_diagonal, joined, selector, widen

_ON_THE_GRAPH = 1e-5  # of an output's unit
_PER_DISTANCE, _PER_RESIDUAL = 1e2, 1e5  # prices of a unit, in units of the cost
_CORRECTIONS, _FIRST_RADIUS, _MOST_ROUNDS = 5, 0.25, 40
_FEW_ROUNDS = 10


def with_more_columns(program: Program, added: Columns, cost: Floats, units: Floats) -> Program:
    assert program.units is not None
    width, quadratic = len(program.columns) + len(added), program.quadratic
    return replace(
        program,
        columns=Columns.join([program.columns, added]),
        rows=replace(program.rows, matrix=widen(program.rows.matrix, width)),
        cost=np.append(program.cost, cost),
        quadratic=None
        if quadratic is None
        else sparse.block_diag([quadratic, sparse.csr_array((len(added),) * 2)], "csr"),
        cones=tuple(replace(cones, matrix=widen(cones.matrix, width)) for cones in program.cones),
        units=np.append(program.units, units),
    )


class NetworkPoints:
    """Near the inputs u₀, with the Jacobian J, moves d and residuals s::

        u - d⁺ + d⁻ = u₀,    y - J u - s⁺ + s⁻ = f(u₀) - J u₀

    A step minimises the cost with s = 0 and d in a trust region. Newton corrections then price s and d, to bring its
    point back onto the networks' graphs.
    """

    def __init__(self, program: Program, copies: list[Copies], deadline: float) -> None:
        assert program.units is not None
        self._copies, self._deadline, self._size = copies, deadline, len(program.columns)
        self.inputs, self._outputs = (
            joined([getattr(own, name).ravel() for own in copies], np.int64) for name in ("inputs", "outputs")
        )
        self._span = program.columns.upper[self.inputs] - program.columns.lower[self.inputs]
        self._output_units, tied = program.units[self._outputs], np.append(self.inputs, self._outputs)
        count, units = 2 * len(tied), np.tile(program.units[tied], 2)
        added = Columns(
            np.zeros(count), np.zeros(count), np.zeros(count, bool), Origins.of(Origin("descent", (count,)))
        )
        self._free = self._program = with_more_columns(program, added, np.zeros(count), units)
        self._is_residual = np.tile(np.arange(len(tied)) >= len(self.inputs), 2)
        self._prices = (
            np.where(self._is_residual, _PER_RESIDUAL, _PER_DISTANCE) * cost_unit(program, program.units) / units
        )
        each = sparse.eye_array(len(tied))
        self._ties = sparse.hstack([selector(tied, self._size), -each, each], format="csr")
        self._origins, self._bases = Origins.of(Origin("descent", tied.shape)), dict[bool, object]()
        self._tolerance, self._longest = 0.0, np.inf  # of the descent under way: its cost, and its next step
        self.output_prices = program.cost[self._outputs]  # what one more of each output costs, as last seen

    def _by_call(self, inputs: Floats) -> list[Floats]:
        parts = np.split(inputs, np.cumsum([own.inputs.size for own in self._copies])[:-1])
        return [part.reshape(own.inputs.shape) for part, own in zip(parts, self._copies, strict=True)]

    def _values(self, inputs: Floats) -> Floats:
        return joined(
            [own.network.predict(at).ravel() for own, at in zip(self._copies, self._by_call(inputs), strict=True)]
        )

    def _solve(self, inputs: Floats, radius: float, *, corrects: bool) -> Floats | None:
        blocks = [own.network.slopes(at) for own, at in zip(self._copies, self._by_call(inputs), strict=True)]
        slopes = sparse.block_diag(list(map(block_diagonal, blocks)), "csr") @ sparse.diags_array(
            (self._span > 0) * 1.0
        )
        program, width = self._program, len(self._program.columns)
        moved = sparse.vstack(
            [sparse.csr_array((len(inputs), width)), slopes @ selector(self.inputs, width)], format="csr"
        )
        levels = np.append(inputs, self._values(inputs) - slopes @ inputs)
        reach = np.append(min(radius, 1.0) * self._span, np.full(len(self._outputs), np.inf if corrects else 0.0))
        program = replace(
            program.with_columns(upper=np.append(program.columns.upper[: self._size], np.tile(reach, 2))),
            rows=Rows.join([program.rows, Rows(self._ties - moved, levels, levels, self._origins)], width),
            cost=np.append(program.cost[: self._size], self._prices * corrects),
        )
        outcome = solve_open(program, self._deadline, self._bases.get(corrects), is_trial=True)
        self._bases[corrects] = outcome.basis
        if outcome.row_duals is not None:
            self.output_prices = outcome.row_duals[-len(self._outputs) :]
        return outcome.point

    def _evaluated(self, point: Floats) -> Iterate[Floats]:
        residuals = abs(self._values(point[self.inputs]) - point[self._outputs]) / self._output_units
        return Iterate(
            point, self._program.objective(point), float(residuals.sum()) * (residuals.max() > _ON_THE_GRAPH)
        )

    def _take(self, here: Iterate[Floats], radius: float) -> Step[Floats] | None:
        inputs, corrects = here.state[self.inputs], here.breach > 0
        radius = radius if corrects else min(radius, self._longest)
        if (point := self._solve(inputs, radius, corrects=corrects)) is None:
            return None
        length = float(np.max(abs(point[self.inputs] - inputs) / np.where(self._span > 0, self._span, 1.0)))
        to = self._evaluated(point)
        if corrects:
            left = float(point[self._size :][self._is_residual] @ np.tile(1 / self._output_units, 2))
            return Step(to, length, breach=left, is_cornered=left > _ON_THE_GRAPH)
        foretold, self._longest = to.cost, np.inf
        for _ in range(_CORRECTIONS):
            if to.breach > 0 and (point := self._solve(to.state[self.inputs], np.inf, corrects=True)) is not None:
                to = self._evaluated(point)
        return Step(to if to.breach == 0 else Iterate(to.state), length, foretold, self._tolerance)

    def descend_from(self, inputs: Floats, tolerance: float, *, is_brief: bool) -> Floats | None:
        """A local optimum, with the integers that the linearisation at `inputs` chooses."""
        start = np.zeros(len(self._free.columns))
        start[self.inputs] = np.clip(
            inputs, self._free.columns.lower[self.inputs], self._free.columns.upper[self.inputs]
        )
        self._program, self._tolerance, self._longest = self._free, tolerance, _FIRST_RADIUS
        best = (
            descend(self._take, Iterate(start), _FEW_ROUNDS if is_brief else _MOST_ROUNDS).best
            if self._free.features <= CONVEX
            else self._mixed(start)
        )
        return best.state[: self._size] if best.breach == 0 else None

    def _mixed(self, start: Floats) -> Iterate[Floats]:
        best = Iterate(start)
        for _ in range(_CORRECTIONS):
            self._program, inputs = self._free, best.state[self.inputs]
            if (chosen := self._solve(inputs, np.inf, corrects=best.breach > 0)) is None:
                break
            self._program = self._free.with_choices_of(chosen)
            found = descend(self._take, Iterate(chosen), _MOST_ROUNDS).best
            if best.breach == 0 and (found.breach > 0 or found.cost >= best.cost - self._tolerance):
                break
            best = found
        return best

    def sampled(self, count: int, rng: np.random.Generator) -> Floats:
        """For each copy, the best of some random inputs at the outputs' last prices."""
        prices, chosen = np.split(self.output_prices, np.cumsum([own.outputs.size for own in self._copies])[:-1]), []
        for own, price in zip(self._copies, prices, strict=True):
            copies, size = own.inputs.shape
            shares = rng.uniform(-0.1, 1.1, (max(1, count // copies), copies, size)).clip(0, 1)
            points = own.boxes[0] + shares * (own.boxes[1] - own.boxes[0])
            values = own.network.predict(points.reshape(-1, size)).reshape(len(points), *own.outputs.shape)
            chosen.append(
                points[
                    (values * price.reshape(own.outputs.shape)).sum(axis=-1).argmin(axis=0), np.arange(copies)
                ].ravel()
            )
        return joined(chosen)
