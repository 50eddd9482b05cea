"""The electric side of a heat pump or heating element."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Literal

import numpy as np

from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._scheduling.device import is_function
from flexwright.dsl._scheduling.site import Site
from flexwright.dsl._scheduling.thermal.parts import Part
from flexwright.dsl._scheduling.thermal.switching import switch_of
from flexwright.dsl._scheduling.units import setting

Mode = Literal["cooling", "heating", "both"]
HEATING, COOLING = 1, -1


class HeatPump:
    """`max_kw` and `powers_kw` have an entry for each way in which it works: `HEATING`, `COOLING` or both."""

    def __init__(self, site: Site, part: Part, mode: Mode, power_name: str = "p_kw") -> None:
        self._site, self._part, self.name = site, part, part.named(power_name)
        self.max_kw = {COOLING if mode == "cooling" else HEATING: site.series(part.key("max_kw"), least=0)}
        if mode == "both":
            key = part.key("cooling_max_kw")
            self.max_kw[COOLING] = site.series(key, least=0) if site.given(key) else self.max_kw[HEATING]
        self.most_kw: Floats = np.max(list(self.max_kw.values()), axis=0)
        self.p_kw = site.variable(self.name, site.shape, 0.0, self.most_kw)
        self.powers_kw = dict.fromkeys(self.max_kw, self.p_kw)
        self.quantities = {self.name: self.p_kw}
        self.switch = switch_of(site, part, self.p_kw, self.most_kw)
        if self.switch:
            self.quantities[part.named("on")] = self.switch.on
        if mode == "both":
            self._split()

    def _split(self) -> None:
        site, part = self._site, self._part
        for way, name in ((HEATING, part.named("heating_kw")), (COOLING, part.named("cooling_kw"))):
            self.powers_kw[way] = self.quantities[name] = site.variable(name, site.shape, 0.0, self.max_kw[way])
        heating_kw, cooling_kw = self.powers_kw.values()
        site.require(part.named("power"), self.p_kw == heating_kw + cooling_kw)
        is_tempting = site.price_is_negative | bool(self.switch)  # doing both would also use up a least power
        site.exclusive(part.named("heating_or_cooling"), heating_kw, cooling_kw, expected=is_tempting)

    def heat_per_kw(self, outdoor_c: Floats) -> dict[int, Floats]:
        """The COP of each way, negative for cooling, as `(steps, units)`."""
        keys = map(self._part.key, ("cop", "cooling_cop"))
        return {way: way * self._cop(key, outdoor_c) for way, key in zip(self.max_kw, keys, strict=False)}

    def _cop(self, key: str, outdoor_c: Floats) -> Floats:
        site = self._site
        if not is_function(setting(site._device, key)):
            return site.series(key, above=0)
        cop: Floats = site.evaluate(key, outdoor_c=outdoor_c).offset[0]
        site.insist(key, cop > 0, "must be above 0", "Check the function at that outdoor temperature.")
        return cop

    def carry(self, done: Mapping[str, Floats]) -> dict[str, Floats]:
        return self.switch.carry(done) if self.switch else {}
