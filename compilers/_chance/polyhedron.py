"""The robust counterpart over a polyhedron, by linear programming duality."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from flexwright.compilers._chance.group import Limits
from flexwright.compilers._chance.region import Region
from flexwright.dsl._algebra.distributions import Polyhedron
from flexwright.dsl._base.arrays import Floats, Sparse
from flexwright.dsl._base.errors import InputError

_INFEASIBLE = 2  # linprog's status


def dualise(limits: Limits, normals: Sparse, offsets: Floats) -> None:
    """Make the limits hold for every `w` for which some `v` has `normals @ (w, v) <= offsets`.

    By duality they do if some `prices >= 0`, of shape `(limits, faces)`, have `prices @ normals = (exposure, 0)`
    and `nominal + prices @ offsets <= 0`.
    """
    entries = limits.exposure.shape[1]
    prices = limits.variable("dual", (len(limits), len(offsets)), 0.0)
    limits.require("direction", prices @ normals[:, :entries] == limits.exposure)
    if normals.shape[1] > entries:
        limits.require("lifted", prices @ normals[:, entries:] == 0)
    limits.require("worst_case", limits.nominal + prices @ offsets <= 0)


class GivenSet(Region):
    guarantee = "exact"
    assumption = "The random vector stays within the given set."

    def __init__(self, polyhedron: Polyhedron) -> None:
        self.polyhedron, self.entries = polyhedron, polyhedron.A.shape[1]

    def prefers_cuts(self, limits: Limits) -> bool:
        return False

    def worst(self, directions: Floats) -> Floats:
        from scipy.optimize import linprog

        # One block-diagonal LP serves all directions.
        distinct, which = np.unique(directions, axis=0, return_inverse=True)
        normals = sparse.kron(sparse.eye_array(len(distinct)), self.polyhedron.A)
        offsets = np.tile(self.polyhedron.b, len(distinct))
        found = linprog(-distinct.ravel(), normals, offsets, bounds=(None, None), options={"presolve": False})
        if found.status == _INFEASIBLE:
            raise InputError("the uncertainty set is empty: no point meets A @ w <= b. Check the signs of b.")
        if not found.success:
            raise InputError("the uncertainty set is unbounded. Add rows to A and b that limit every entry.")
        return np.asarray(found.x.reshape(distinct.shape)[which.ravel()])

    def reformulate(self, limits: Limits) -> None:
        dualise(limits, sparse.csr_array(self.polyhedron.A), self.polyhedron.b)
