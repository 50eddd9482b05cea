"""The textbook split of a joint risk: each limit gets an equal share."""

from dataclasses import replace

from flexwright.compilers._chance.gaussian import Ellipsoid, gaussian
from flexwright.compilers._chance.group import Request
from flexwright.compilers._chance.moment import moment


def bonferroni(request: Request) -> Ellipsoid:
    each = replace(request, epsilon=request.epsilon_each, joint=False)
    region = gaussian(each) if request.is_normal else moment(each)
    region.guarantee = "conservative" if region.guarantee == "exact" else region.guarantee
    region.assumption += " The limits share the risk equally."
    return region
