"""Narrows neurons' bounds with small linear programs: one copy's relaxation, and the rows on its own inputs."""

from __future__ import annotations

import time

import numpy as np
from scipy import sparse

from flexwright.compilers._linear import Probe
from flexwright.compilers._networks.propagation import Range, upper_line
from flexwright.compilers._program import Program
from flexwright.dsl._algebra.blocks import Columns, Rows
from flexwright.dsl._algebra.expression import Expression
from flexwright.dsl._algebra.origins import Origin, Origins
from flexwright.dsl._algebra.relu_network import ReluNetwork
from flexwright.dsl._base.arrays import Floats, Ints


def tightened_ranges(
    network: ReluNetwork, inputs: Expression, rows: Rows, box: Range, known: list[Range], deadline: float
) -> list[Range]:
    """Go layer by layer through all copies until `deadline`, since early layers tighten all that follow."""
    ranges = [Range(layer.lower.copy(), layer.upper.copy()) for layer in known]
    terms = np.diff(rows.matrix.indptr)
    rows = rows[(terms > 1) & (terms <= inputs.matrix.nnz // len(inputs) * 2)]
    by_column = sparse.csr_array(rows.matrix.T)
    if len(network.hidden) == 1 and not _local_rows(rows, by_column, np.unique(inputs.matrix.indices)).size:
        return ranges
    copies: dict[bytes, tuple[_Copy, list[int]]] = {}
    for position in range(len(inputs)):
        if time.monotonic() > deadline:
            break
        copy = _Copy(inputs[position], rows, by_column, box)
        copies.setdefault(copy.fingerprint(), (copy, []))[1].append(position)
    for depth in range(len(network.hidden)):
        for copy, twins in copies.values():
            if (depth or len(copy.limits)) and time.monotonic() < deadline:
                found = copy.tighten(network, [layer[twins[0] : twins[0] + 1] for layer in ranges], depth, deadline)
                ranges[depth].lower[twins], ranges[depth].upper[twins] = found.lower, found.upper
    return ranges


def _local_rows(rows: Rows, by_column: sparse.csr_array, columns: Ints) -> Ints:
    touched, counts = np.unique(by_column[columns].indices, return_counts=True)
    return np.asarray(touched[counts == rows.matrix.indptr[touched + 1] - rows.matrix.indptr[touched]])


class _Copy:
    """The decisions behind one copy's inputs, with their bounds and the rows that hold only them."""

    def __init__(self, inputs: Expression, rows: Rows, by_column: sparse.csr_array, box: Range) -> None:
        columns = np.unique(inputs.matrix.indices)
        local = rows[_local_rows(rows, by_column, columns)]
        self.map, self.offset = inputs.matrix[:, columns].toarray(), inputs.offset
        self.matrix, self.limits = local.matrix[:, columns].toarray(), np.column_stack([local.lower, local.upper])
        self.bounds = np.column_stack([box.lower[columns], box.upper[columns]])

    def fingerprint(self) -> bytes:
        return b"|".join(array.tobytes() for array in vars(self).values())

    def tighten(self, network: ReluNetwork, ranges: list[Range], depth: int, deadline: float) -> Range:
        weights, bias, probe = self._relaxation(network, ranges, depth)
        everything = np.arange(weights.shape[1])
        tops = np.vstack([-ranges[depth].lower, ranges[depth].upper])
        for side, sign in ((1, 1.0), (0, -1.0)):
            for neuron in np.flatnonzero((tops > 0).all(axis=0)):
                if time.monotonic() < deadline:
                    top = probe.highest(everything, sign * weights[neuron]) + sign * bias[neuron]
                    tops[side, neuron] = min(tops[side, neuron], top)
        return Range(-tops[:1], tops[1:])

    def _relaxation(self, network: ReluNetwork, ranges: list[Range], depth: int) -> tuple[Floats, Floats, Probe]:
        """The layer's affine map over the decisions and the earlier undecided neurons, and an LP over those."""
        size = len(self.bounds) + sum(int(layer.unstable.sum()) for layer in ranges[:depth])
        features = np.column_stack([np.pad(self.map, ((0, 0), (0, size - len(self.bounds)))), self.offset])
        blocks, limits, bounds = (
            [np.pad(self.matrix, ((0, 0), (0, size - len(self.bounds))))],
            [self.limits],
            [self.bounds],
        )
        for layer, known in zip(network.hidden[: depth + 1], ranges, strict=False):
            levels = layer.weights.T @ features
            levels[:, -1] += layer.bias
            if layer is network.hidden[depth]:
                break
            undecided, (slope, intercept) = known.unstable[0], upper_line(known)
            neurons = np.eye(int(undecided.sum()), size + 1, sum(map(len, bounds)))
            above, below = neurons - levels[undecided], slope[0, undecided, None] * levels[undecided] - neurons
            below[:, -1] += intercept[0, undecided]
            for block in (above, below):
                blocks.append(block[:, :-1])
                limits.append(np.column_stack([-block[:, -1], np.full(len(block), np.inf)]))
            bounds.append(np.column_stack([np.zeros(len(neurons)), known.upper[0, undecided]]))
            outputs = levels * (known.lower[0] >= 0)[:, None]
            outputs[undecided] = neurons
            features = np.vstack([features, outputs])
        matrix, (least, greatest), (lower, upper) = (
            np.vstack(blocks),
            np.vstack(limits).T.copy(),
            np.vstack(bounds).T.copy(),
        )
        columns = Columns(lower, upper, np.zeros(size, bool), Origins.of(Origin("relaxation", (size,))))
        rows = Rows(sparse.csr_array(matrix), least, greatest, Origins.of(Origin("relaxation", (len(matrix),))))
        return levels[:, :-1], levels[:, -1], Probe(Program(columns, rows, np.zeros(size)))
