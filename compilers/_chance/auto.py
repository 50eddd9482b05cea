"""The starting point of `method: auto`: a shape near each limit's own quantile, which tuning then scales."""

from dataclasses import replace

from flexwright.compilers._chance.cvar import TailMeans
from flexwright.compilers._chance.gaussian import gaussian
from flexwright.compilers._chance.group import Request
from flexwright.compilers._chance.hull import hull
from flexwright.compilers._chance.region import Region
from flexwright.compilers._chance.samples import FEW_TAIL_SAMPLES

_TAIL_PER_QUANTILE = 2.5  # for bell-shaped errors, the mean of this many times the tail is near the quantile
_MOST_TAIL = 0.6  # the mean of nearly all samples would leave tuning no margin to scale
_MOST_CONVEX_RISK = 0.5  # above it, the Gaussian radius is negative


def auto(request: Request) -> Region:
    if request.is_normal:
        return gaussian(replace(request, epsilon=min(request.epsilon, _MOST_CONVEX_RISK), joint=False))
    if len(request.samples()) * request.epsilon < FEW_TAIL_SAMPLES:  # tuning will end at the extremes anyway
        return hull(request)
    return TailMeans(request.samples(), min(_TAIL_PER_QUANTILE * request.epsilon, _MOST_TAIL))
