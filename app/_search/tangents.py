"""Planes that touch a program's cones from outside, as rows `planes <= 0`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from flexwright.dsl._algebra.blocks import Cones, Rows
from flexwright.dsl._algebra.expression import Expression, concatenate
from flexwright.dsl._algebra.origins import Origins
from flexwright.dsl._algebra.terms import TINY_SHARE
from flexwright.dsl._base.arrays import Floats, Ints, widen

_WIDEST_LOG_RATIO = 12.0  # keeps a tangent's coefficient exp(log_ratio) within what solvers handle
_LEAST_RATIO = 1e-4  # any ratio gives a valid plane, and the square of a smaller one only troubles the solver
_TINY = np.finfo(float).tiny


class Tangents(Protocol):
    @property
    def cones(self) -> Cones: ...

    def at(self, picked: Ints, point: Floats, offset: float) -> Rows:
        """The planes of these cones that touch them nearest `point`, or a small relative `offset` to one side."""


def at_most_zero(planes: Expression, origins: Origins, width: int) -> Rows:
    limits = -planes.offset.ravel()
    return Rows(widen(planes.matrix, width), np.full(len(limits), -np.inf), limits, origins.part("tangent"))


def members_of(cones: Cones) -> Expression:
    return Expression(None, cones.matrix, cones.offset)


@dataclass(frozen=True, eq=False)
class Discs:
    """`|v| <= t` in one or two dimensions: `n @ v <= t` for a unit vector `n`."""

    cones: Cones

    def at(self, picked: Ints, point: Floats, offset: float) -> Rows:
        cones = self.cones[picked]
        vectors = cones.members(point)[:, 1:]
        if cones.dimension == 3:
            angle = np.arctan2(vectors[:, 1], vectors[:, 0]) + offset
            normals = np.column_stack([np.cos(angle), np.sin(angle)])
        else:
            normals = np.where(vectors + offset * _TINY < 0, -1.0, 1.0)
        members = members_of(cones)
        return at_most_zero((members[:, 1:] * normals).sum(-1) - members[:, 0], cones.origins, len(point))


@dataclass(frozen=True, eq=False)
class Parabolas:
    """A norm or a square, entry by entry: `v_i² <= r_i t` with `Σ r <= t`, or `v_i² <= r_i` with `Σ r <= t`.

    The plane at the ratio `ρ = v_i / t` is `r_i >= 2 ρ v_i - ρ² t`. A few of these for each entry do the work of
    exponentially many planes on the whole cone (Vielma, Dunning, Huchette and Lubin, 2017).
    """

    cones: Cones
    shares: Expression  # r, as (cones, entries)
    units: Floats  # of v, as (cones, entries)

    def at(self, picked: Ints, point: Floats, offset: float) -> Rows:
        cones = self.cones[picked]
        members, ratios = members_of(cones), cones.members(point)[:, 1:]
        heights: Expression | float = 1.0
        if cones.kind == "square":
            ratios = ratios + offset * np.maximum(abs(ratios), self.units[picked])
        else:
            heights = members[:, :1]
            ratios = ratios / np.maximum(np.linalg.norm(ratios, axis=1, keepdims=True), _TINY)
            ratios = ratios + offset / np.sqrt(ratios.shape[1])
            ratios[abs(ratios) < _LEAST_RATIO] = 0.0
        planes = members[:, 1:] * (2 * ratios) - heights * ratios**2 - self.shares[picked]
        origins = cones.origins[np.repeat(np.arange(len(cones)), ratios.shape[1])]
        return at_most_zero(planes, origins, len(point))

    def totals(self, width: int) -> Rows:
        heights = members_of(self.cones)[:, :1]
        return at_most_zero(concatenate([self.shares, -heights], axis=1).sum(-1), self.cones.origins, width)

    def fill(self, point: Floats) -> None:
        """Give the shares their least values."""
        values = self.cones.members(point)
        squares = values[:, 1:] ** 2
        heights = 1.0 if self.cones.kind == "square" else np.maximum(values[:, :1], _TINY)
        point[self.shares.matrix.indices] = (squares / heights).ravel()


@dataclass(frozen=True, eq=False)
class Entropies:
    """`y log(y / z) <= -x`: the plane at the log-ratio `r` is `y (r + 1) - z exp(r) <= -x`."""

    cones: Cones

    def at(self, picked: Ints, point: Floats, offset: float) -> Rows:
        cones = self.cones[picked]
        y, z = np.maximum(cones.members(point)[:, 1:], TINY_SHARE).T
        log_ratios = np.clip(np.log(y / z) + offset, -_WIDEST_LOG_RATIO, _WIDEST_LOG_RATIO)
        weights = np.column_stack([np.ones(len(cones)), log_ratios + 1, -np.exp(log_ratios)])
        return at_most_zero((members_of(cones) * weights).sum(-1), cones.origins, len(point))
