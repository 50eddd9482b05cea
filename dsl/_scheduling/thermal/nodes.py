"""A building's further thermal states, such as its walls or its other zones."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Annotated

import numpy as np
from pydantic import AfterValidator

from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._base.errors import InputError, suggestion
from flexwright.dsl._base.section import Number, Section
from flexwright.dsl._data.series import Series
from flexwright.dsl._scheduling.device import SeriesOrFunction
from flexwright.dsl._scheduling.site import Site
from flexwright.dsl._scheduling.thermal.parts import WHOLE, Part
from flexwright.dsl._scheduling.thermal.rc_network import RcNetwork
from flexwright.dsl._scheduling.thermal.switching import Flag

MAIN = "main"
"""What the nodes call the building's own zone."""

_NEEDS = {
    "max_kw": (
        "cop",
        "cooling_max_kw",
        "cooling_cop",
        "min_kw",
        "min_on_h",
        "min_off_h",
        "initial_on",
        "initial_for_h",
    ),
    "comfort_c": ("discomfort_per_c_h", "max_kw"),
}


def _check_node_name(name: str) -> str:
    if name == MAIN or not re.fullmatch(r"[a-z][a-z0-9_]*", name):
        raise ValueError(f"a node cannot be named {name!r}. Use a lower-case word other than `{MAIN}`, such as wall.")
    return name


NodeName = Annotated[str, AfterValidator(_check_node_name)]


class Node(Section):
    """One more temperature of a `Building`: a mass such as a wall, or a zone, which may have its own heat pump.

    Its quantities begin with its name, as in `wall_temperature_c`. Its heat pump works in the building's `mode`.

    Args:
        capacity_kwh_per_c: The thermal capacity, in kWh/°C. Required.
        resistance_c_per_kw: The thermal resistance to outdoors, in °C/kW. Default: no such path.
        links_c_per_kw: Resistances to other nodes by name, in °C/kW; `main` is the building's own zone. Default: none.
        initial_c: The temperature before the first step, in °C. Required.
        gains_kw: Heat gains, in kW; a series. Default: 0.
        heat_share: The share of the main heat pump's heat that goes here, as in floor heating. Default: 0.
        comfort_c: The (lower, upper) temperature at the end of every step, in °C; two series. Default: no limits.
        discomfort_per_c_h: The price of leaving `comfort_c`, per °C and hour; a series. Default: comfort must hold.
        max_kw: The most electric power of its own heat pump, in kW; a series. Default: it has none.
        cop: kW of heat moved per electric kW; a series, or a function of `outdoor_c`. Required with `max_kw`.
        cooling_max_kw: As in `Building`. Default: `max_kw`.
        cooling_cop: As in `Building`. Required with `max_kw` in the mode "both".
        min_kw: The least power when on, in kW; a series. Default: any power down to 0.
        min_on_h: The least time on, in hours. Default: 0.
        min_off_h: The least time off, in hours. Default: 0.
        initial_on: Whether it is on before the first step. Default: False.
        initial_for_h: For how many hours it has been so. Default: long enough to switch.
    """

    capacity_kwh_per_c: Number | None = None
    resistance_c_per_kw: Number | None = None
    links_c_per_kw: dict[str, Number] | None = None
    initial_c: Number | None = None
    gains_kw: Series = 0.0
    heat_share: Number = 0.0
    comfort_c: tuple[Series, Series] | None = None
    discomfort_per_c_h: Series | None = None
    max_kw: Series | None = None
    cop: SeriesOrFunction | None = None
    cooling_max_kw: Series | None = None
    cooling_cop: SeriesOrFunction | None = None
    min_kw: Series | None = None
    min_on_h: Number | None = None
    min_off_h: Number | None = None
    initial_on: Flag | None = None
    initial_for_h: Number | None = None

    def _keys(self) -> list[str]:
        return [*type(self).model_fields, *(f"links_c_per_kw.{other}" for other in self.links_c_per_kw or {})]


def has(site: Site, part: Part, name: str) -> bool:
    """Whether a parameter is given. A table may have a band as two columns."""
    key = part.key(name)
    return site.given(key) or bool(site._table and any(site._table.has(f"{key}_{end}") for end in ("min", "max")))


def parts_of(site: Site, nodes: Mapping[str, Node]) -> list[Part]:
    """The building's own zone, and then its nodes. No key of a node may be without effect."""
    for part in map(Part, nodes):
        for needed, keys in _NEEDS.items():
            for key in () if has(site, part, needed) else map(part.key, keys):
                site.insist(key, np.array(not site.given(key)), f"needs the node's {needed}", "Add it.")
    return [WHOLE, *map(Part, nodes)]


def heat_shares(site: Site, parts: list[Part]) -> Floats:
    """Where the main heat pump's heat goes, as `(nodes, units)`."""
    shares = np.zeros((len(parts), site.shape[2]))
    for at, part in enumerate(parts[1:], 1):
        shares[at] = site.number(part.key("heat_share"), least=0)
        is_within = shares.sum(axis=0) <= 1 + 1e-12
        site.insist(part.key("heat_share"), is_within, "makes the shares add up to more than 1", "Lower it.")
    shares[0] = np.maximum(1 - shares.sum(axis=0), 0.0)
    return shares


def network_of(site: Site, nodes: Mapping[str, Node], *, exact: bool) -> tuple[RcNetwork, Floats]:
    """The network, and each node's conductance to outdoors in kW/°C, as `(nodes, units)`."""
    names, parts = [MAIN, *nodes], [WHOLE, *map(Part, nodes)]

    def read_kw_per_c(key: str) -> Floats:
        resistance_c_per_kw = site.number(key, above=0)
        return 1 / np.where(resistance_c_per_kw > 0, resistance_c_per_kw, 1.0)  # that fault is raised below

    outer_kw_per_c = np.zeros((len(parts), site.shape[2]))
    for at, part in enumerate(parts):
        if site.given(key := part.key("resistance_c_per_kw")) or not nodes:
            outer_kw_per_c[at] = read_kw_per_c(key)
    links_kw_per_c = np.zeros((len(parts), *outer_kw_per_c.shape))
    for at, (name, node) in enumerate(nodes.items(), 1):
        for other in node.links_c_per_kw or {}:
            key = parts[at].key(f"links_c_per_kw.{other}")
            if other not in (others := [one for one in names if one != name]):
                raise InputError(
                    f"there is no other node {other!r}. {suggestion(other, others)}", tuple(key.split("."))
                )
            if links_kw_per_c[at, (to := names.index(other))].any():
                raise InputError(f"{other} already has this link. Give it once.", tuple(key.split(".")))
            links_kw_per_c[at, to] = links_kw_per_c[to, at] = read_kw_per_c(key)
    capacity_kwh_per_c = np.array([site.number(part.key("capacity_kwh_per_c"), above=0) for part in parts])
    site.checked()
    own_kw_per_c = outer_kw_per_c + links_kw_per_c.sum(axis=1)
    for part, total in zip(parts, own_kw_per_c, strict=True):
        remedy = "Add it, or a link between this zone and another in a node's links_c_per_kw."
        site.insist(part.key("resistance_c_per_kw"), total > 0, "is required where there is no link", remedy)
    conductance_kw_per_c = np.eye(len(parts))[..., None] * own_kw_per_c - links_kw_per_c
    network = RcNetwork.of(capacity_kwh_per_c, conductance_kw_per_c, site.horizon.step_h, exact=exact)
    is_stable = exact | (network.time_constants <= 1 + 1e-12)
    site.insist("discretization", is_stable, "the step is longer than RC", "Use `exact`, or a shorter step.")
    return network, outer_kw_per_c
