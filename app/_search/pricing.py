"""The marginal costs of a model's probes at a solution, from the convex program that is left around it."""

from __future__ import annotations

import time
from dataclasses import dataclass, replace

import numpy as np

from flexwright._search.duals import marginal_costs
from flexwright._search.open_solvers import solve_convex
from flexwright._search.optimise import optimise
from flexwright._search.solution import Solution
from flexwright.backends._backend import load_backend
from flexwright.compilers._networks.patterns import Patterns
from flexwright.compilers._pipeline import Compiled, fit, lower
from flexwright.compilers._program import CONVEX, Feature, Program
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._algebra.neural_network import NeuralNetwork
from flexwright.dsl._algebra.origins import Origins
from flexwright.dsl._algebra.piecewise import Waiver
from flexwright.dsl._base.arrays import Floats, Mask, joined, padded, touches
from flexwright.dsl._base.errors import SolverError
from flexwright.dsl._scheduling.options import SolveOptions

_LEAST_TIME_S = 60.0


@dataclass(frozen=True, eq=False)
class NamedValues:
    """Values of columns, which another model of the same problem finds by their names."""

    origins: Origins
    values: Floats

    def over(self, origins: Origins) -> Floats:
        """NaN for a column that is not among them."""
        return np.append(self.values, np.nan)[origins.places_in(self.origins)]


@dataclass(frozen=True, eq=False)
class Priced:
    marginal_costs: Floats  # of the model's columns
    cost: float
    held: list[str]  # what was held, in words


def price(model: Model, point: Floats, choices: NamedValues | None, options: SolveOptions) -> Priced:
    """`point` is over `model`, which is changed. `choices` are the integers of the program that gave it."""
    held = ["smooth networks at their tangents"] * _take_tangents(model, point)
    _settle_implications(model, point)
    lowered = lower(model, options, lazy=True)
    is_probe = np.zeros(lowered.model.width, bool)
    is_probe[joined(model.probes, np.int64)] = True
    columns = lowered.model.columns()
    least, most = (np.where(is_probe, 0.0, ends) for ends in (columns.lower, columns.upper))
    lowered.model.blocks = [replace(columns, lower=least, upper=most)]
    compiled = fit(lowered, [CONVEX | {Feature.INTEGERS}])

    is_whole = model.columns().integer
    values = padded(point.round(), compiled.width)
    is_known = np.pad(is_whole, (0, compiled.width - model.width))
    if compiled.patterns:
        switches, states = compiled.patterns.fixings(compiled.patterns.levels(point) > 0)
        values[switches], is_known[switches] = states, True
    if is_whole.any():
        held.append("integers at their values")
    if compiled.program.columns.integer.sum() > is_whole.sum():
        held.append("the compiler's binaries at their values")
    compiled = _held(replace(compiled, patterns=Patterns()), is_known[compiled.kept], values[compiled.kept])

    solution = Solution()
    if choices is not None and compiled.program.columns.integer.any():
        values = choices.over(compiled.program.columns.origins)
        chosen = _held(compiled, compiled.program.columns.integer & ~np.isnan(values), values)
        solution = _solve_convex_rest(chosen, options)
    if solution.point is None:  # a pass may have given its binaries other names, or there were none
        solution = _solve_convex_rest(compiled, options)
    if solution.point is None or (costs := _at_a_vertex(compiled, solution)) is None:
        raise SolverError("the solve that finds the duals ended without them. Solve again with a smaller `gap`.")
    return Priced(costs, solution.cost, held)


def _take_tangents(model: Model, point: Floats) -> bool:
    """Replace each smooth network by `y = f(x₀) + f'(x₀) (x - x₀)`. Returns whether there was one."""
    calls, model.calls = model.calls, []
    for call in calls:
        if isinstance(call.predictor, NeuralNetwork) and call.predictor.is_smooth:
            centre = call.inputs.at(point)
            change = ((call.inputs - centre)[:, None] * call.predictor.slopes(centre)).sum(-1)
            tangent = model.column(call.outputs) == change + call.predictor.predict(centre)
            model.require(call.origin.part("tangent", call.predictor.output_size), tangent)
        else:
            model.calls.append(call)
    return len(model.calls) < len(calls)


def _settle_implications(model: Model, point: Floats) -> None:
    """With its binary held, an implied constraint is there or not. A big-M that is tight would give it a false dual."""
    columns = model.columns()
    lower, upper = columns.lower.copy(), columns.upper.copy()
    for call in model.calls:
        if isinstance(call.predictor, Waiver):
            in_force = call.outputs[call.inputs.at(point)[:, 0] < 0.5]
            lower[in_force] = upper[in_force] = 0.0
    model.calls = [call for call in model.calls if not isinstance(call.predictor, Waiver)]
    model.blocks = [replace(columns, lower=lower, upper=upper)]


def _held(compiled: Compiled, is_held: Mask, values: Floats) -> Compiled:
    columns = compiled.program.columns
    lower, upper = (np.where(is_held, values, ends) for ends in (columns.lower, columns.upper))
    program = compiled.program.with_columns(lower=lower, upper=upper, integer=columns.integer & ~is_held)
    return replace(compiled, program=program)


def _solve_convex_rest(compiled: Compiled, options: SolveOptions) -> Solution:
    """Integers that are still open are solved for first."""
    deadline, is_open = time.monotonic() + max(options.time_limit_s, _LEAST_TIME_S), compiled.program.columns.integer
    if is_open.any():
        solution = _solve(compiled, "highs", options, deadline)
        if solution.solved is None or (point := solution.solved[1].point) is None:
            return Solution()
        compiled = _held(compiled, is_open, point.round())
    compiled = replace(compiled, program=_without_settled_rows(compiled.program))
    return _solve(compiled, "clarabel" if compiled.program.features & CONVEX else "highs", options, deadline)


def _solve(compiled: Compiled, backend: str, options: SolveOptions, deadline: float) -> Solution:
    solution = optimise(compiled, load_backend(backend, None), options, deadline)
    if solution.interrupted:
        raise KeyboardInterrupt
    return solution


def _without_settled_rows(program: Program) -> Program:
    """A row of fixed columns alone has no price, though an interior point would give it any."""
    return replace(
        program, rows=program.rows[touches(program.rows.matrix, program.columns.lower < program.columns.upper)]
    )


def _at_a_vertex(compiled: Compiled, solution: Solution) -> Floats | None:
    """A quadratic program shares its multipliers with the LP of its cost's slope at the optimum.

    Where they are not unique, the simplex method ends on a one-sided slope, and an interior point anywhere.
    """
    assert solution.solved is not None
    program, found = solution.solved
    if program.quadratic is not None and not program.cones and found.point is not None:
        linear = replace(program, cost=program.cost + 2 * (program.quadratic @ found.point), quadratic=None)
        if (vertex := solve_convex(linear)).stop == "optimal":
            solution = replace(solution, solved=(linear, vertex))
    return marginal_costs(compiled, solution)
