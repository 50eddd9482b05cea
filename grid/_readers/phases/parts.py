"""What a reader hands over: nodes, and the elements, sources and loads between them. Units are SI."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from flexwright.dsl._base.arrays import Ints

EARTH = -1


@dataclass(frozen=True)
class Node:
    site: str
    number: int  # only a name: a phase or a neutral may have any
    base_kv: float  # to earth

    def __str__(self) -> str:
        return f"{self.site}.{self.number}"


@dataclass(frozen=True, eq=False)
class Element:
    """Anything linear: the currents into it are `admittance_s @ V`, conductor by conductor within each terminal."""

    kind: str  # "line", "transformer", "autotrans", or any other word
    name: str
    nodes: Ints  # (terminals, conductors)
    admittance_s: np.ndarray
    phases: int
    ratings_a: tuple[float, ...] = ()  # by terminal, from the first: of a line's conductors, or any other's phases
    nameplates_a: tuple[float, ...] = ()  # likewise, but only reported
    length: float = 0.0
    is_switched: bool = False  # whether a control changes its admittance

    @property
    def is_transformer(self) -> bool:
        return self.kind in ("transformer", "autotrans")

    @property
    def first_nodes(self) -> Ints:
        """Of each terminal, the first that is not at earth, if any. A later one may lie at another site."""
        return np.asarray(self.nodes[np.arange(len(self.nodes)), (self.nodes != EARTH).argmax(axis=1)])


@dataclass(frozen=True, eq=False)
class Source:
    """Voltages behind an impedance, which is an element with two terminals. The second is usually at earth."""

    impedance: Element
    voltage_v: np.ndarray  # complex, by conductor
    voltage_pu: float  # what the user calls that
    is_earthed: bool = False  # even if its zero-sequence impedance dwarfs its positive one


@dataclass(frozen=True)
class Curve:
    """How power depends on voltage; the fields are those of `Loads`. The default is constant power."""

    exponent: float = 0.0
    low_pu: float = 0.0
    min_pu: float = 0.0
    max_pu: float = np.inf
    low_current: float = 0.0
    min_current: float = 0.0
    high: float = 0.0
    cutoff_pu: float = 0.0
    low: float = 1.0


@dataclass(frozen=True)
class Load:
    """Between two nodes. Generation is a negative load."""

    name: str
    nodes: tuple[int, int]
    rated_kv: float
    power_kva: complex
    is_scaled: bool
    curve: Curve = Curve()


@dataclass(eq=False)
class Parts:
    nodes: list[Node] = field(default_factory=list)
    elements: list[Element] = field(default_factory=list)
    sources: list[Source] = field(default_factory=list)
    loads: list[Load] = field(default_factory=list)
    positions: dict[str, tuple[float, float]] = field(default_factory=dict)  # by site
    voltage_limits_pu: dict[str, tuple[float, float]] = field(default_factory=dict)  # likewise
    aliases: dict[str, str] = field(default_factory=dict)  # other names of sites, such as those that a switch merged
    synonyms: dict[str, str] = field(default_factory=dict)  # likewise, but no result lists them
    length_unit: str = "km"
    notes: list[str] = field(default_factory=list)
