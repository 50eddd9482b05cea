"""Sample average approximation: binaries choose the samples that may break the limits."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from flexwright.compilers._chance.group import Limits, Request
from flexwright.compilers._chance.quantile import Quantiles
from flexwright.compilers._chance.samples import allowed_breaches, sample_box
from flexwright.compilers._passes import Guarantee
from flexwright.dsl._algebra.expression import Expression
from flexwright.dsl._base.arrays import Floats, Ints
from flexwright.dsl._base.errors import InputError

_BLOCK = 500  # samples compared with their rivals at once, to cap the memory
_LEAST_RIVALS = 1000  # any `allowed + 1` give a valid bound, and more give a tighter one
_TIE = 1e-12  # samples closer than this differ only by rounding
_TAIL_DRAWS = 10  # of a normal; few, since each draw can cost a binary


@dataclass(frozen=True, eq=False)
class _Discards:
    """One row for each pair of a limit and a sample that needs one."""

    values: Expression
    exposure: Expression  # by limit
    deviations: Floats  # of the random entries
    limit: Ints  # of each row
    binary: Ints  # of each row
    columns: Ints  # of each binary
    owners: Ints  # of each binary, in ascending order: whose budget it counts against
    allowed: int

    def worst_at(self, point: Floats, share: float) -> tuple[Ints, Floats]:
        """The binaries' columns, and values that discard each owner's worst samples, up to `share` of its budget."""
        spread = np.maximum(np.linalg.norm(self.exposure.at(point) * self.deviations, axis=1), 1e-12)
        badness = np.full(len(self.columns), -np.inf)
        np.maximum.at(badness, self.binary, self.values.at(point) / spread[self.limit])
        rank = np.arange(len(badness)) - np.searchsorted(self.owners, self.owners)
        worst_first = np.lexsort((-badness, self.owners))
        discarded = rank < round(share * self.allowed)
        return self.columns[worst_first], discarded.astype(float)


class _AllButSome:
    guarantee: Guarantee = "statistical"

    def __init__(self, samples: Floats, allowed: int, joint: bool, is_empirical: bool) -> None:
        self.is_empirical = is_empirical  # whether the samples are the distribution that the user gave
        self._samples, self._allowed, self._joint = samples, allowed, joint
        self.reach = sample_box(samples)
        self.assumption = f"The limits hold on all but {allowed:,} of {len(samples):,} samples."
        self._known: dict[bytes, Floats] = {}

    def _big_m(self, least: Floats, greatest: Floats) -> Floats:
        """For each sample, the most by which it can break a limit with this range of exposure; NaN if it needs no row.

        Of any `allowed + 1` samples one must hold, so a sample exceeds the limit by no more than it can exceed
        the furthest of its `allowed + 1` nearest rivals (Song, Luedtke and Küçükyavuz, 2014).
        Over exposures `centre ± radius`, sample `w` exceeds rival `v` by at most `centre @ (w - v) + radius @ |w - v|`.
        """
        size = max(abs(least).max(), abs(greatest).max(), 1e-300)
        centre, radius = (greatest + least) / (2 * size), (greatest - least) / (2 * size)
        if (key := np.round([centre, radius], 12).tobytes()) not in self._known:
            from scipy.spatial.distance import cdist

            along, spread = self._samples @ centre, self._samples * radius
            found = []
            rivals = np.argsort(-along)[: max(_LEAST_RIVALS, 4 * self._allowed + 4)]
            for first in range(0, len(along), _BLOCK):
                lead = along[first : first + _BLOCK, None] - along[rivals]
                doubt = cdist(spread[first : first + _BLOCK], spread[rivals], "cityblock")
                excess = lead + doubt  # (block, rivals)
                always_behind = (excess <= _TIE) & (lead < -_TIE)
                covered = always_behind.sum(axis=1) > self._allowed
                bound = np.partition(excess, self._allowed, axis=1)[:, self._allowed]
                found.append(np.where(covered, np.nan, bound))
            self._known[key] = np.concatenate(found)
        return np.asarray(size * self._known[key])

    def enforce(self, limits: Limits) -> None:
        """`nominal + exposure @ w_n <= M_n discarded_n` for each sample `n`, and `Σ_n discarded_n <= allowed`.

        Joint limits share their binaries and their budget. Otherwise each limit has its own.
        """
        least, greatest = limits.range_of(limits.exposure)
        if not np.isfinite(greatest - least).all():
            raise InputError("`saa` needs bounds on the decisions that a random term multiplies. Give them bounds.")
        if (fixed := (least == greatest).all(axis=1)).any():
            Quantiles(self._samples, self._allowed).enforce(limits[fixed])
        if not self._joint:
            limits, least, greatest = limits[~fixed], least[~fixed], greatest[~fixed]
        if not len(limits):
            return
        big_m = np.array([self._big_m(*ends) for ends in zip(least, greatest, strict=True)])
        furthest = (greatest + least) / 2 @ self._samples.T + (greatest - least) / 2 @ abs(self._samples).T
        big_m = np.minimum(big_m, limits.range_of(limits.nominal)[1][:, None] + furthest)
        limit, sample = np.nonzero(~np.isnan(big_m))
        if not limit.size:
            return
        owner = np.zeros_like(limit) if self._joint else limit
        pairs, binary = np.unique(np.column_stack([owner, sample]), axis=0, return_inverse=True)
        discarded = limits.variable("discarded", (1, len(pairs)), 0, 1, integer=True)[0]
        limits.require("budget", discarded @ (pairs[:, :1] == np.unique(owner)) <= self._allowed)
        each = limits[limit]
        values = each.nominal + (each.exposure * self._samples[sample]).sum(-1)
        each._add_rarely_binding(
            each._origins, values <= np.maximum(big_m[limit, sample], 0.0) * discarded[binary.ravel()]
        )
        limits._ledger.discards.append(
            _Discards(
                values=values,
                exposure=limits.exposure,
                deviations=self._samples.std(axis=0),
                limit=limit,
                binary=binary.ravel(),
                columns=discarded.matrix.indices.astype(np.int64),
                owners=pairs[:, 0],
                allowed=self._allowed,
            )
        )


def saa(request: Request) -> _AllButSome:
    samples = request.samples(draws=round(_TAIL_DRAWS / request.epsilon))
    return _AllButSome(samples, allowed_breaches(request.epsilon, len(samples)), request.joint, not request.is_normal)
