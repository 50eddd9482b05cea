"""Second-order cones as polyhedra that lie inside them, for linear exports."""

import math

import numpy as np
from scipy import sparse

from flexwright.compilers._passes import Ledger, PassRecord
from flexwright.dsl._algebra.blocks import Cones
from flexwright.dsl._algebra.expression import Expression, concatenate
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._algebra.origins import Origins
from flexwright.dsl._base.arrays import Floats, Ints, Sparse


def members(model: Model, cones: Cones) -> Expression:
    return Expression(model, cones.matrix, cones.offset)


def linearise_cones(model: Model, tolerance: float, ledger: Ledger) -> None:
    """Every point of the result is in the cone, and every point `tolerance` inside the cone is kept."""
    second_order = [cones for cones in model.cones if cones.kind == "second_order"]
    model.cones = [cones for cones in model.cones if cones.kind != "second_order"]
    counts: dict[str, int] = {}
    for cones in second_order:
        vectors = members(model, cones)
        if cones.dimension == 3 and vectors[:, 0].is_constant and np.isfinite(model.range_of(vectors)).all():
            faces, disc = polygon_faces(*model.range_of(vectors), tolerance)
            rows = model.as_rows(cones.origins[disc], faces @ vectors.reshape(-1) <= 0)
            model.rarely_binding.append(rows)
        else:
            model.require(cones.origins, _norm_bound(model, vectors[:, 1:], cones.origins, tolerance) <= vectors[:, 0])
        name = cones.origins.arrays[0].name
        counts[name] = counts.get(name, 0) + len(cones)
    for name, count in counts.items():
        detail = f"{count:,} cones are replaced by polyhedra inside them, within {100 * tolerance:g} % of their radius."
        ledger.records.append(PassRecord("polyhedral cones", name, "conservative", detail))


def polygon_faces(least: Floats, greatest: Floats, tolerance: float) -> tuple[Sparse, Ints]:
    """The faces of inscribed polygons that can bind, given the ranges of `(radius, x, y)` for each disc.

    With `n` sides, the face at angle `θ` is `x cos θ + y sin θ <= radius cos(π / n)`. The ranges are `(discs, 3)`.
    Returns a matrix whose rows, times the flattened members, must be at most 0, and each row's disc.
    """
    # The least multiple of 4 with cos(π / sides) >= 1 - tolerance.
    sides = 4 * math.ceil(math.pi / math.acos(1 - tolerance) / 4)
    angles = (2 * np.arange(sides) + 1) * math.pi / sides  # corners on the axes, where flows mostly lie
    normals = np.column_stack([np.full(sides, -math.cos(math.pi / sides)), np.cos(angles), np.sin(angles)])
    with np.errstate(invalid="ignore"):
        reach = greatest @ np.maximum(normals, 0).T + least @ np.minimum(normals, 0).T
    disc, face = np.nonzero(~(reach <= 0))
    columns = 3 * disc[:, None] + np.arange(3)
    matrix = sparse.csr_array(
        (normals[face].ravel(), columns.ravel(), 3 * np.arange(len(disc) + 1)), (len(disc), least.size)
    )
    return matrix, disc


def _norm_bound(model: Model, vectors: Expression, origins: Origins, tolerance: float) -> Expression:
    """An upper bound on each row's norm, by the tower of rotations of Ben-Tal and Nemirovski.

    Entries are paired, level by level. A pair starts in the first quadrant, and each rotation and reflection halves its
    greatest angle. After `k` of them, `|pair| <= along / cos(π / 2^(k+1))`. The levels' factors multiply, and `k` is
    the least that keeps their product within `tolerance`.
    """

    def at_least_abs(value: Expression, name: str) -> Expression:
        each = origins[np.repeat(np.arange(len(value)), value.shape[1])].part(name)
        bound = model.variable(each, 0.0).reshape(value.shape)
        model.require(each.part("plus"), bound >= value)
        model.require(each.part("minus"), bound >= -value)
        return bound

    levels = max(1, math.ceil(math.log2(vectors.shape[1])))
    rotations = math.ceil(math.log2(math.pi / math.acos((1 - tolerance) ** (1 / levels)))) - 1
    lengths = at_least_abs(vectors, "abs")
    while (pairs := lengths.shape[1] // 2) > 0:
        along, across = lengths[:, :pairs], lengths[:, pairs : 2 * pairs]
        for rotation in range(1, rotations + 1):
            angle = math.pi / 2 ** (rotation + 1)
            cosine, sine = math.cos(angle), math.sin(angle)
            turned = cosine * across - sine * along
            along = cosine * along + sine * across
            if rotation < rotations:
                across = at_least_abs(turned, f"turn{pairs}_{rotation}")
        lengths = concatenate([along / cosine, lengths[:, 2 * pairs :]], axis=1)
    return lengths[:, 0]
