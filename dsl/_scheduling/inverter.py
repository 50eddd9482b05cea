"""An inverter's rating, which active and reactive power share: p² + q² ≤ max_kva²."""

from flexwright.dsl._algebra.expression import Expression, stack
from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._scheduling.site import Site


def reactive_power(site: Site, p_kw: Expression, max_kva: Floats) -> Expression:
    """The decision `q_kvar`, as `(scenarios, steps, units)`. `max_kva` is `(units,)`."""

    def too_small(index: tuple[int, ...], excess_kva: float) -> str:
        rating_kva = max_kva[index[-1]]
        return f"is {rating_kva:.6g} kVA, and the inverter needs {excess_kva:.4g} kVA more. Raise max_kva by that much."

    q_kvar = site.variable("q_kvar", site.shape, -max_kva, max_kva)
    apparent_kva = site._norm("apparent_kva", stack([p_kw.broadcast_to(site.shape), q_kvar], axis=-1))
    site.require("max_kva", apparent_kva <= max_kva, parameter="max_kva", wording=too_small)
    return q_kvar
