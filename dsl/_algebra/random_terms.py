"""Separates rows with random terms into a nominal part and an exposure to each random entry."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from flexwright.dsl._algebra.blocks import Cones
from flexwright.dsl._algebra.distributions import Distribution, Normal, Polyhedron, Samples, draw_together
from flexwright.dsl._algebra.expression import Expression, concatenate
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._algebra.origins import Origins
from flexwright.dsl._algebra.terms import Chance
from flexwright.dsl._base.arrays import Ints, Sparse, row_of_entry, with_values
from flexwright.dsl._base.errors import InputError


class RandomTerms:
    """For each column of a model: the random column it involves, and the decision it multiplies, or -1."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._random, self._decision = np.full(model.width, -1), np.full(model.width, -1)
        for vector in model.random_vectors:
            self._random[vector.columns] = vector.columns
        for products in model.products:
            self._random[products.columns] = products.random
            self._decision[products.columns] = products.decision

    def entries(self, *matrices: Sparse) -> Ints:
        """The random columns in use. A polyhedron comes whole, since its projection is not at hand."""
        used = np.zeros(len(self._random) + 1, bool)
        for matrix in matrices:
            used[self._random[matrix.indices]] = True
        for vector in self._model.random_vectors:
            if isinstance(vector.distribution, Polyhedron) and used[vector.columns].any():
                used[vector.columns] = True
        return np.flatnonzero(used[:-1])

    def split(self, values: Expression, entries: Ints) -> tuple[Expression, Expression]:
        """`values == nominal + exposure @ w`, where `w` holds the random columns `entries`.

        `nominal` has the shape of `values`, and `exposure` has `(*values.shape, len(entries))`.
        """
        matrix, width = values.matrix, len(self._random)
        random, decision = self._random[matrix.indices], self._decision[matrix.indices]
        nominal = Expression(self._model, with_values(matrix, matrix.data * (random < 0)), values.offset)
        slot = row_of_entry(matrix) * len(entries) + np.searchsorted(entries, random)
        size = values.size * len(entries)
        alone = (random >= 0) & (decision < 0)
        paired = decision >= 0
        constant = np.bincount(slot[alone], matrix.data[alone], size).astype(float)
        decided = sparse.csr_array((matrix.data[paired], (slot[paired], decision[paired])), (size, width))
        decided.eliminate_zeros()
        return nominal, Expression(self._model, decided, constant.reshape(*values.shape, len(entries)))

    def by_step(self, chance: Chance) -> dict[int, tuple[Expression, Origins, Cones | None]]:
        """For each step: the limits as values that must be at most 0, their origins, and the discs."""
        above, below = chance.rows[np.isfinite(chance.rows.upper)], chance.rows[np.isfinite(chance.rows.lower)]
        sides = [
            Expression(self._model, above.matrix, -above.upper),
            Expression(self._model, -below.matrix, below.lower),
        ]
        values, origins = concatenate(sides), Origins.join([above.origins, below.origins])
        steps = origins.steps()
        disc_steps = chance.discs.origins.steps() if chance.discs else np.empty(0, np.int64)
        groups = {}
        for step in np.union1d(steps, disc_steps):
            discs = chance.discs[disc_steps == step] if chance.discs else None
            groups[int(step)] = (values[steps == step], origins[steps == step], discs or None)
        return groups

    def expected_squares(self, roots: Expression) -> Expression:
        """A deterministic vector whose squares add up to E|roots|², for the vector `roots`.

        E|nominal + exposure w|² = |nominal + exposure μ|² + |exposure F|², where w has mean μ and covariance F Fᵀ.
        """
        if not (entries := self.entries(roots.matrix)).size:
            return roots
        distribution = self.distribution(entries, seed=0)
        assert not isinstance(distribution, Polyhedron)
        nominal, exposure = self.split(roots, entries)
        moments = distribution.moments()
        deviations = (exposure @ moments.factor).reshape(-1)
        # These depend on a few decisions only, so a QR factor of that size says the same.
        columns = np.unique(deviations.matrix.indices)
        triangle: Any = np.linalg.qr(
            np.column_stack([deviations.matrix[:, columns].toarray(), deviations.offset]), mode="r"
        )
        compressed = self._model.column(columns) @ triangle[:, :-1].T + triangle[:, -1]
        return concatenate([nominal + exposure @ moments.mean, compressed])

    def distribution(self, entries: Ints, seed: int) -> Distribution:
        """The joint distribution of `entries`. Vectors are independent, unless their samples go row by row."""
        parts: list[Distribution] = []
        for vector in self._model.random_vectors:
            if (own := np.flatnonzero(np.isin(vector.columns, entries))).size:
                whole = vector.distribution
                parts.append(whole if isinstance(whole, Polyhedron) else whole.select(own))
        return parts[0] if len(parts) == 1 else _joint(parts, np.random.default_rng(seed))


def _joint(parts: list[Distribution], rng: np.random.Generator) -> Distribution:
    sets = [part for part in parts if isinstance(part, Polyhedron)]
    normals = [part for part in parts if isinstance(part, Normal)]
    if len(sets) == len(parts):
        return Polyhedron(
            sparse.block_diag([part.A for part in sets]).toarray(), np.concatenate([part.b for part in sets])
        )
    if sets:
        raise InputError("a set and a distribution cannot share a constraint. Describe both in the same way.")
    if len(normals) == len(parts):
        factor = sparse.csr_array(sparse.block_diag([part.factor for part in normals]))
        return Normal(np.concatenate([part.mean for part in normals]), factor)
    return Samples(draw_together([part for part in parts if not isinstance(part, Polyhedron)], 0, rng))
