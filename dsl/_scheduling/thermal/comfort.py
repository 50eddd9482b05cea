"""A band for a temperature, which must hold or may be left at a price."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from flexwright.dsl._algebra.expression import Expression, between, stack
from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._scheduling.site import Site
from flexwright.dsl._scheduling.thermal.parts import Part

UNFELT_C = 1e-3


class Comfort:
    """It is soft if the part has a `discomfort_per_c_h`. Arrays are `(steps, units)`."""

    def __init__(self, site: Site, part: Part) -> None:
        self._site, self._part = site, part
        self.band_c = site.band(part.key("comfort_c"))
        key = part.key("discomfort_per_c_h")
        self._price = site.horizon.step_h * site.series(key, least=0) if site.given(key) else None
        self.is_soft = self._price is not None
        self.cost: Expression | None = None

    def keep(self, temperature_c: Expression, drift_c: Expression | None = None) -> None:
        """`drift_c` is how far errors carry the temperature from its plan."""
        self._temperature_c = temperature_c
        if self._price is None:
            self._require(temperature_c, drift_c)
        else:
            self.cost = self._slack_c(temperature_c, drift_c).sum(-1) * self._price

    def _require(self, temperature_c: Expression, drift_c: Expression | None) -> None:
        site, part, (lower_c, upper_c) = self._site, self._part, self.band_c
        remedies = "raise max_kw"
        if site.given(part.key("min_kw")):
            remedies += ", lower min_kw or the least times on and off"

        def out_of_reach(index: tuple[int, ...], excess_c: float) -> str:
            limit_c = (upper_c if excess_c > 0 else lower_c)[index[1:]]
            side = "above" if excess_c > 0 else "below"
            return (
                f"is at best {limit_c + excess_c:.4g} °C, {abs(excess_c):.3g} °C {side} its limit of {limit_c:g} °C. "
                f"Widen {key} by that much, {remedies}, or set discomfort_per_c_h for a recovery plan."
            )

        key = part.key("comfort_c")
        site.require(
            part.named("comfort"), between(lower_c, temperature_c, upper_c), parameter=key, wording=out_of_reach
        )
        if drift_c is not None:
            site.require(
                part.named("uncertain_comfort"), between(lower_c, temperature_c + drift_c, upper_c), parameter=key
            )

    def _slack_c(self, temperature_c: Expression, drift_c: Expression | None) -> Expression:
        """How much too cold, and too warm: in the worst scenario, and under a risk with the margins."""
        site, name, (lower_c, upper_c) = self._site, self._part.named("comfort"), self.band_c
        slack_c = site.variable(self._part.named("discomfort_c"), (*site.shape[1:], 2), 0.0)

        def excess_c(actual_c: Expression) -> Expression:
            return stack([lower_c - actual_c, actual_c - upper_c], axis=-1)

        site.require(name, excess_c(temperature_c) <= slack_c)
        if drift_c is not None:
            site._require_softly(name, excess_c(temperature_c + drift_c), slack_c)
        return slack_c

    def _outside_c(self, actual_c: Floats) -> Floats:
        return np.asarray(abs(actual_c - actual_c.clip(*self.band_c)))

    def allows(self, actual_c: Floats) -> bool:
        return self.is_soft or bool((self._outside_c(actual_c) <= UNFELT_C).all())

    def cost_of(self, actual_c: Floats) -> float:
        return 0.0 if self._price is None else float((self._price * self._outside_c(actual_c)).sum())

    def breaches(self, value_of: Callable[[Expression], Floats]) -> dict[str, Floats]:
        """The schedule's quantity for a soft band."""
        if self._price is None:
            return {}
        return {self._part.named("comfort_breach_c"): self._outside_c(value_of(self._temperature_c)).round(4)}
