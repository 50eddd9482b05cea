"""Narrows neurons' bounds with small linear programs: one copy's relaxation, and the rows on its own inputs."""

from __future__ import annotations

import time

import numpy as np
from scipy import sparse

from flexwright.compilers._networks.propagation import Range, upper_line
from flexwright.compilers._probe import Probe
from flexwright.dsl._algebra.blocks import Columns, Rows
from flexwright.dsl._algebra.expression import Expression
from flexwright.dsl._algebra.neural_network import NeuralNetwork
from flexwright.dsl._algebra.origins import Origin, Origins
from flexwright.dsl._base.arrays import Floats, Ints


def tightened_ranges(
    network: NeuralNetwork, inputs: Expression, rows: Rows, box: Range, known: list[Range], deadline: float
) -> list[Range]:
    """Go layer by layer through all copies until `deadline`, since early layers tighten all that follow."""
    ranges = [Range(layer.lower.copy(), layer.upper.copy()) for layer in known]
    terms = np.diff(rows.matrix.indptr)
    most_terms = inputs.matrix.nnz // len(inputs) * 2  # a longer row is unlikely to lie within one copy
    rows = rows[(terms > 1) & (terms <= most_terms)]
    by_column = sparse.csr_array(rows.matrix.T)
    if len(network.hidden) == 1 and not _local_rows(rows, by_column, np.unique(inputs.matrix.indices)).size:
        return ranges
    # Copies with the same data share their LPs.
    copies: dict[bytes, _Copy] = {}
    positions: dict[bytes, list[int]] = {}
    for position in range(len(inputs)):
        if time.monotonic() > deadline:
            break
        copy = _Copy(inputs[position], rows, by_column, box)
        fingerprint = copy.fingerprint()
        copies.setdefault(fingerprint, copy)
        positions.setdefault(fingerprint, []).append(position)
    for depth in range(len(network.hidden)):
        for fingerprint, copy in copies.items():
            twins = positions[fingerprint]
            if (depth or len(copy.limits)) and time.monotonic() < deadline:
                found = copy.tighten(network, [layer[twins[0] : twins[0] + 1] for layer in ranges], depth, deadline)
                ranges[depth].lower[twins], ranges[depth].upper[twins] = found.lower, found.upper
    return ranges


def _local_rows(rows: Rows, by_column: sparse.csr_array, columns: Ints) -> Ints:
    """The rows whose every term is among `columns`."""
    touched, counts = np.unique(by_column[columns].indices, return_counts=True)
    return np.asarray(touched[counts == rows.matrix.indptr[touched + 1] - rows.matrix.indptr[touched]])


class _Copy:
    """The decisions behind one copy's inputs, with their bounds and the rows that hold only them."""

    def __init__(self, inputs: Expression, rows: Rows, by_column: sparse.csr_array, box: Range) -> None:
        columns = np.unique(inputs.matrix.indices)
        local = rows[_local_rows(rows, by_column, columns)]
        self.map = inputs.matrix[:, columns].toarray()
        self.offset = inputs.offset
        self.matrix = local.matrix[:, columns].toarray()
        self.limits = np.column_stack([local.lower, local.upper])
        self.bounds = np.column_stack([box.lower[columns], box.upper[columns]])

    def fingerprint(self) -> bytes:
        return b"|".join(array.tobytes() for array in vars(self).values())

    def tighten(self, network: NeuralNetwork, ranges: list[Range], depth: int, deadline: float) -> Range:
        weights, bias, probe = self._relaxation(network, ranges, depth)
        everything = np.arange(weights.shape[1])
        tops = np.vstack([-ranges[depth].lower, ranges[depth].upper])
        for side, sign in ((1, 1.0), (0, -1.0)):
            for neuron in np.flatnonzero((tops > 0).all(axis=0)):  # only those still undecided
                if time.monotonic() < deadline:
                    top = probe.highest(everything, sign * weights[neuron]) + sign * bias[neuron]
                    tops[side, neuron] = min(tops[side, neuron], top)
        return Range(-tops[:1], tops[1:])

    def _relaxation(self, network: NeuralNetwork, ranges: list[Range], depth: int) -> tuple[Floats, Floats, Probe]:
        """The layer's weights `(width, size)` and bias over the decisions and earlier undecided neurons, and their LP.

        Each such neuron `h` with level `z` lies in the triangle `max(z, 0) <= h <= slope z + intercept`.
        An affine form is a row of `size + 1` numbers, with its constant last.
        """
        size = len(self.bounds) + sum(int(layer.unstable.sum()) for layer in ranges[:depth])
        padding = ((0, 0), (0, size - len(self.bounds)))
        features = np.column_stack([np.pad(self.map, padding), self.offset])
        blocks = [np.pad(self.matrix, padding)]
        limits, bounds = [self.limits], [self.bounds]
        for layer, known in zip(network.hidden[: depth + 1], ranges, strict=False):
            levels = layer.weights.T @ features
            levels[:, -1] += layer.bias
            if layer is network.hidden[depth]:
                break
            undecided = known.unstable[0]
            slope, intercept = upper_line(known)
            first_column = sum(map(len, bounds))
            neurons = np.eye(int(undecided.sum()), size + 1, first_column)
            above = neurons - levels[undecided]
            below = slope[0, undecided, None] * levels[undecided] - neurons
            below[:, -1] += intercept[0, undecided]
            for block in (above, below):
                blocks.append(block[:, :-1])
                limits.append(np.column_stack([-block[:, -1], np.full(len(block), np.inf)]))
            bounds.append(np.column_stack([np.zeros(len(neurons)), known.upper[0, undecided]]))
            outputs = levels * (known.lower[0] >= 0)[:, None]
            outputs[undecided] = neurons
            features = np.vstack([features, outputs])
        matrix = np.vstack(blocks)
        least, greatest = np.vstack(limits).T.copy()
        lower, upper = np.vstack(bounds).T.copy()
        columns = Columns(lower, upper, np.zeros(size, bool), Origins.of(Origin("relaxation", (size,))))
        rows = Rows(sparse.csr_array(matrix), least, greatest, Origins.of(Origin("relaxation", (len(matrix),))))
        return levels[:, :-1], levels[:, -1], Probe(columns, rows)
