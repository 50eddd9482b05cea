"""Bounds on the columns that surrogates read, carried step by step through states that networks advance."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from flexwright.compilers._bounds import implied_bounds
from flexwright.compilers._networks.splitting import linear_bounds, lowest, output_boxes
from flexwright.dsl._algebra.blocks import Rows
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._algebra.neural_network import NeuralNetwork
from flexwright.dsl._algebra.origins import Origin
from flexwright.dsl._algebra.terms import Call, interval
from flexwright.dsl._base.arrays import Floats, Ints, Mask, Sparse, stack_rows

_MOST_BOXES = 4  # open at a time, for each bound
_TOLERANCE = 0.002  # of the range of a state
_MOST_SYMBOLS = 48  # in a state's affine form, so that the work grows linearly with the steps
_ROUNDING = 1e-9  # relative, given away at each step
_USELESS = 1e9  # a range that has grown beyond this counts as none

Terms = dict[int, float]


def column_bounds(model: Model) -> tuple[Floats, Floats]:
    """Bounds that hold at every feasible point. They are infinite where none was found."""
    lower, upper = model.ranges()
    has_only_relus = all(call.built_in and isinstance(call.predictor, NeuralNetwork) for call in model.calls)
    if has_only_relus and all(_is_bounded(call, lower, upper) for call in model.calls):
        return lower, upper
    lower, upper = implied_bounds([*model.rows, *_rows_of_norms(model)], lower, upper)
    if open_ended := [call for call in model.calls if not (call.built_in or _is_bounded(call, lower, upper))]:
        _Reach(model, lower, upper).walk(np.concatenate([call.inputs.matrix.indices for call in open_ended]))
    return lower, upper


def _is_bounded(call: Call, lower: Floats, upper: Floats) -> bool:
    return bool(np.isfinite(interval(call.inputs, lower, upper)).all())


def _rows_of_norms(model: Model) -> Iterator[Rows]:
    """No entry of a vector is larger than its norm."""
    for term in model.convex_terms:
        if term.kind == "norm":
            for sign in (-1, 1):
                within = sign * term.arguments <= model.column(term.outputs)[:, None]
                yield model.as_rows(Origin("norm", term.arguments.shape), within)


@dataclass(frozen=True, eq=False)
class _Copy:
    """`x[outputs] = network(weights @ x[columns] + offset)`."""

    network: NeuralNetwork
    columns: Ints
    weights: Floats
    offset: Floats
    outputs: Ints

    def box(self, lower: Floats, upper: Floats) -> Floats:
        low, high = lower[self.columns], upper[self.columns]
        middle, half = self.weights @ (low + high) / 2 + self.offset, abs(self.weights) @ (high - low) / 2
        return np.array([middle - half, middle + half])

    def without(self, terms: Terms, per_input: Floats) -> Terms:
        """What is left of `terms` beside the outputs and `per_input · weights @ x`."""
        rest = {column: value for column, value in terms.items() if column not in self.outputs}
        for column, value in zip(self.columns.tolist(), (per_input @ self.weights).tolist(), strict=True):
            rest[column] = rest.get(column, 0.0) - value
        return rest


@dataclass(frozen=True, eq=False)
class _Equation:
    """`x[column] = constant + Σ terms[j] x[j]`."""

    column: int
    constant: float
    terms: Terms


def _copies(call: Call) -> Iterator[_Copy]:
    if not isinstance(network := call.predictor, NeuralNetwork):
        return
    matrix, size = call.inputs.matrix, network.input_size
    for copy, outputs in enumerate(call.outputs):
        starts = matrix.indptr[copy * size : (copy + 1) * size + 1]
        columns, places = np.unique(matrix.indices[starts[0] : starts[-1]], return_inverse=True)
        weights = np.zeros((size, len(columns)))
        np.add.at(weights, (np.repeat(np.arange(size), np.diff(starts)), places), matrix.data[starts[0] : starts[-1]])
        yield _Copy(network, columns, weights, call.inputs.offset[copy], outputs)


class _Reach:
    """Bounds, in place, each column that an equality or a network gives in terms of bounded ones.

    A state x' = a · x + c · f(x) gets the narrower of two ranges. One is that of the whole right side over the box of
    x. The other is that of its affine form, centre + Σ size[j] ε[j] with ε in [-1, 1], from c · f(x) = s · x ± error.
    The form remembers that successive states move together, which a box forgets.
    """

    def __init__(self, model: Model, lower: Floats, upper: Floats) -> None:
        self._lower, self._upper, self._width = lower, upper, model.width
        rows = Rows.join(model.rows, model.width)
        self._rows = rows[rows.lower == rows.upper]
        self._rows.matrix.eliminate_zeros()
        self._copies = [copy for call in model.calls for copy in _copies(call)]
        self._source: dict[int, _Copy] = {}  # of the outputs whose inputs are bounded
        self._forms: dict[int, tuple[float, Terms]] = {}

    def walk(self, wanted: Ints) -> None:
        """Take every row with one open column left, and every copy with no open input, until there are none."""
        count, is_open = len(self._rows), ~np.isfinite(self._upper - self._lower)
        reads = self._incidence([copy.columns for copy in self._copies])
        writes = self._incidence([copy.outputs for copy in self._copies])
        is_linked = self._linked(stack_rows([abs(self._rows.matrix), reads + writes], self._width), is_open, wanted)
        users = stack_rows([self._rows.matrix, reads], self._width).astype(bool).astype(float).tocsc()
        needs = (users @ is_open).astype(int) - (np.arange(users.shape[0]) < count)
        matters = stack_rows([abs(self._rows.matrix), writes], self._width) @ (is_open & is_linked) > 0
        ready = np.flatnonzero((needs == 0) & matters).tolist()
        while ready:
            reached = self._bound_outputs([self._copies[item - count] for item in ready if item >= count])
            equations = [self._equation(item, is_open) for item in ready if item < count]
            reached += self._bound_states([equation for equation in equations if equation])
            ready = []
            for column in reached:
                if is_open[column] and self._upper[column] - self._lower[column] < _USELESS:
                    is_open[column] = False
                    items = users.indices[users.indptr[column] : users.indptr[column + 1]]
                    needs[items] -= 1
                    ready += items[needs[items] == 0].tolist()

    def _incidence(self, groups: list[Ints]) -> Sparse:
        starts = np.cumsum([0, *map(len, groups)])
        columns = np.concatenate([np.empty(0, np.int64), *groups])
        return sparse.csr_array((np.ones(len(columns)), columns, starts), (len(groups), self._width))

    def _linked(self, links: Sparse, is_open: Mask, wanted: Ints) -> Mask:
        """The columns that open ones tie to those `wanted`. A feeder's flows, say, need not be walked."""
        links = links @ sparse.diags_array(is_open * 1.0)
        links.eliminate_zeros()
        _, part = connected_components(sparse.block_array([[None, links.T], [links, None]]), directed=False)
        return np.isin(part[: self._width], part[wanted])

    def _equation(self, row: int, is_open: Mask) -> _Equation | None:
        matrix = self._rows.matrix
        entries = slice(matrix.indptr[row], matrix.indptr[row + 1])
        columns, values = matrix.indices[entries], matrix.data[entries]
        if not (unknown := is_open[columns]).any():
            return None
        pivot = values[unknown][0]
        terms = dict(zip(columns[~unknown].tolist(), (-values[~unknown] / pivot).tolist(), strict=True))
        return _Equation(int(columns[unknown][0]), self._rows.lower[row] / pivot, terms)

    def _boxes(self, copies: list[_Copy]) -> Floats:
        return np.stack([copy.box(self._lower, self._upper) for copy in copies], axis=1)

    def _bound_outputs(self, copies: list[_Copy]) -> list[int]:
        groups, reached = defaultdict(list), []
        for copy in copies:
            groups[copy.network].append(copy)
        for network, group in groups.items():
            ends = output_boxes(network, self._boxes(group), most_boxes=0)
            for copy, least, greatest in zip(group, *ends, strict=True):
                for column, low, high in zip(copy.outputs.tolist(), least, greatest, strict=True):
                    self._narrow(column, low, high)
                    self._source[column] = copy
                    reached.append(column)
        return reached

    def _bound_states(self, equations: list[_Equation]) -> list[int]:
        groups = defaultdict(list)
        for equation in equations:
            self._narrow(equation.column, *(equation.constant + self._range(equation.terms)))
            if copies := [self._source[column] for column in equation.terms if column in self._source]:
                copy = max(copies, key=lambda copy: copy.network.output.features)
                groups[copy.network].append((equation, copy))
            else:
                self._give_form(equation.column, equation.terms, equation.constant, equation.constant)
        for network, pairs in groups.items():
            self._bound_jointly(network, pairs)
        return [equation.column for equation in equations]

    def _bound_jointly(self, network: NeuralNetwork, pairs: list[tuple[_Equation, _Copy]]) -> None:
        boxes = self._boxes([copy for _, copy in pairs])
        per_output = np.array([_picked(equation.terms, copy.outputs) for equation, copy in pairs])
        # Any weights on the inputs are valid, since what they miss of the linear terms is bounded apart.
        own = np.array([np.linalg.lstsq(c.weights.T, _picked(e.terms, c.columns), rcond=None)[0] for e, c in pairs])
        _, slopes, _ = linear_bounds(network, boxes[0], boxes[1], own, per_output)
        spread = (abs(slopes) * (boxes[1] - boxes[0])).sum(axis=1).max()
        per_input = np.array([own, own - slopes])  # the whole right side, and what is not linear in it
        least, negated = lowest(
            network,
            np.tile(boxes, (1, 4, 1)),
            np.vstack([*per_input, *-per_input]),
            np.vstack([per_output, per_output, -per_output, -per_output]),
            _TOLERANCE * spread,
            _MOST_BOXES,
        ).bound.reshape(2, 2, -1)
        for at, (equation, copy) in enumerate(pairs):
            whole, bend = (
                np.array([least[k, at], -negated[k, at]]) + equation.constant - per_input[k, at] @ copy.offset
                for k in (0, 1)
            )
            self._narrow(equation.column, *(whole + self._range(copy.without(equation.terms, per_input[0, at]))))
            self._give_form(equation.column, copy.without(equation.terms, per_input[1, at]), *bend)

    def _range(self, terms: Terms) -> Floats:
        columns, values = np.array(list(terms), np.int64), np.array(list(terms.values()))
        return np.asarray(np.sort([values * self._lower[columns], values * self._upper[columns]], axis=0).sum(axis=1))

    def _give_form(self, column: int, terms: Terms, least: float, greatest: float) -> None:
        """The column is `terms` plus something from `least` to `greatest`, which gets a symbol of its own."""
        if column in self._forms:  # a symbol has one meaning
            return
        centre, sizes = (least + greatest) / 2, defaultdict[int, float](float)
        for other, value in terms.items():
            low, high = float(self._lower[other]), float(self._upper[other])
            middle, symbols = self._forms.setdefault(other, ((low + high) / 2, {other: (high - low) / 2}))
            centre += value * middle
            for symbol, size in symbols.items():
                sizes[symbol] += value * size
        ranked = sorted(sizes, key=lambda symbol: -abs(sizes[symbol]))
        rest = (greatest - least) / 2 + sum(abs(sizes.pop(symbol)) for symbol in ranked[_MOST_SYMBOLS:])
        sizes[column] = float(rest)
        self._forms[column] = (centre, sizes)
        radius = sum(map(abs, sizes.values()))
        self._narrow(column, centre - radius, centre + radius)

    def _narrow(self, column: int, least: float, greatest: float) -> None:
        """Bounds never cross. Where they would there is no solution, and the rows say so."""
        if greatest - least < _USELESS:
            room, low, high = _ROUNDING * (abs(least) + abs(greatest)), self._lower[column], self._upper[column]
            self._lower[column] = min(max(least - room, low), high)
            self._upper[column] = max(min(greatest + room, high), low)


def _picked(terms: Terms, columns: Ints) -> Floats:
    return np.array([terms.get(column, 0.0) for column in columns.tolist()])
