"""A three-phase network. Its buses are the phases of the source's buses, which are called sites here."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol, Self

import numpy as np
from scipy import sparse

from flexwright.dsl._base.arrays import Floats, Ints, Mask, Sparse
from flexwright.dsl._base.errors import InputError, listing, suggestion
from flexwright.grid._circuit import Circuit, read
from flexwright.grid._network import Network


@dataclass(frozen=True, eq=False)
class Settings:
    """The distinct ways in which the taps and switched capacitors stand."""

    admittances: tuple[Sparse, ...]  # what each adds to Y
    names: tuple[str, ...]  # of the controls
    positions: Ints  # (settings, controls): a tap's steps from neutral, and how many of a capacitor's steps are on
    commands: tuple[tuple[str, ...], ...]  # that bring each about in OpenDSS


class Controls(Protocol):
    def settle(self, load_scale: Floats, slack_pu: Floats | None) -> tuple[Settings, Ints]:
        """Where the controls come to rest with the fixed loads alone, and the setting of each step."""


@dataclass(frozen=True, eq=False, kw_only=True)
class PhasedNetwork(Network):
    """A bus lies between a phase and neutral, or on a three-wire system between two phases. A branch is a conductor."""

    equations: Circuit  # with no settings
    nodes: tuple[str, ...]  # the first nodes of the circuit, which are those of the source's sites
    sites: tuple[str, ...]
    site: Ints  # of each bus
    phases: Ints  # (2, buses): the number of each one's phase; then of its other phase, or else 0
    neutral: Ints  # of each site: its number, or 0 for earth
    base_kv: Floats  # of each bus
    distance: Floats  # of each site along the lines, from the source
    distance_unit: str  # empty where the source does not say
    branch_names: tuple[str, ...]
    branch_ends: Ints
    branch_is_line: Mask
    end_kv: Floats  # (2, branches): the nominal voltage to earth
    nameplate_kva: Floats  # (2, branches): like a rating, but only reported
    sequences: Sparse  # (2 · three-phase sites, nodes): the positive-sequence voltages, then the negative ones
    three_phase_buses: Ints  # the first bus of each of those sites
    controls: Controls | None = None
    settings: Settings | None = None
    script: tuple[str, ...] = ()  # the commands that define it in OpenDSS

    @cached_property
    def circuit(self) -> Circuit:
        return replace(self.equations, settings=self.settings.admittances if self.settings else ())

    @property
    def ends(self) -> Ints:
        return self.branch_ends

    @property
    def is_line(self) -> Mask:
        return self.branch_is_line

    @property
    def kva_per_ka(self) -> Floats:
        return 1000 * self.end_kv

    @cached_property
    def rated_ends(self) -> tuple[Ints, Sparse]:
        branches, currents = len(self.branch_names), self.equations.currents
        has_charging = abs(currents[:branches] + currents[branches:]).sum(axis=1) > 0
        is_weaker = self.rating_kva[1] < self.rating_kva[0]
        return self._loading_gauges(np.array([np.ones(branches, bool), has_charging | is_weaker]))

    @property
    def remoteness(self) -> Floats:
        return self.distance[self.site]

    def branch_labels(self) -> list[str]:
        return list(self.branch_names)

    def why_not_radial(self) -> str:
        return "the feeder is modelled by phase"

    def with_slack(self, slack_pu: float) -> Self:
        source_pu = self.equations.source_pu
        equations = replace(self.equations, source_pu=slack_pu * source_pu / abs(source_pu))
        return replace(super().with_slack(slack_pu), equations=equations)

    def unbalance(self, voltage_pu: np.ndarray) -> np.ndarray:
        """V₂ / V₁, from `(..., nodes)` to a phasor for each three-phase site."""
        positive, negative = np.split(read(self.sequences, voltage_pu), 2, axis=-1)
        with np.errstate(invalid="ignore"):  # NaN where there is no power flow
            return np.asarray(negative / positive)

    def three_phase_sites(self) -> list[str]:
        return [self.sites[site] for site in self.site[self.three_phase_buses]]

    @cached_property
    def _buses_at(self) -> dict[str, list[int]]:
        """By each name of a site. Its lower case is one too, unless that stands for several."""
        found: dict[str, list[int]] = {}
        other_names = self.synonyms | self.aliases
        for name, bus in (*zip(self.buses, range(len(self)), strict=True), *other_names.items()):
            found.setdefault(name.rsplit(".", 2 if self.phases[1, bus] else 1)[0], []).append(bus)
        spellings = Counter(map(str.lower, found))
        return {name.lower(): own for name, own in found.items() if spellings[name.lower()] == 1} | found

    def _split(self, name: str) -> tuple[str, list[str]]:
        """The longest beginning that names a site, and the numbers after it."""
        words = name.split(".")
        for count in range(len(words), 0, -1):
            site = ".".join(words[:count])
            if site in self._buses_at or (site := site.lower()) in self._buses_at:
                return site, words[count:]
            if not words[count - 1].isdecimal():
                break
        raise InputError(f"the feeder has no bus {name!r}. {suggestion(site, self.sites)}")

    def _named(self, name: str) -> list[int]:
        """The buses of a name such as 34, 34.1 or 34.1.2. As in OpenDSS, letter case does not matter."""
        site, numbers = self._split(name)
        buses = self._buses_at[site]
        if not numbers:
            if name in self._index and self.buses[self._index[name]] == name:
                other = self.sites[self.site[self._index[name]]]
                raise InputError(
                    f"{name!r} is both a bus and a phase of bus {other}. Rename one of them in the source."
                )
            return self._pairs_if_any(buses)
        wanted = set(map(int, numbers)) - {0, int(self.neutral[self.site[buses[0]]])}
        chosen = [bus for bus in buses if set(self.phases[:, bus]) - {0} <= wanted]
        if not wanted or set(self.phases[:, chosen].flat) - {0} != wanted:
            kind = "has three wires, so a device sits between phases" if self.phases[1, buses[0]] else "lacks a phase"
            raise InputError(
                f"there is no {name!r}: bus {site} {kind}. Write {listing([self.buses[bus] for bus in buses])}, "
                f"or {site} to share the power among those."
            )
        return self._pairs_if_any(chosen)

    def _pairs_if_any(self, buses: list[int]) -> list[int]:
        """The legs of an earthed delta take a device only by their own names."""
        return [bus for bus in buses if self.phases[1, bus]] or buses

    def index(self, buses: Sequence[str]) -> Ints:
        found = [[self._index[name]] if name in self._index else self._named(name) for name in buses]
        for name, own in zip(buses, found, strict=True):
            if len(own) > 1:
                raise InputError(f"{name!r} has several phases. Name one: {listing([self.buses[at] for at in own])}.")
        return np.array(found, np.int64).reshape(-1)

    def placement(self, buses: Sequence[str]) -> Sparse:
        found = [self._named(name) for name in buses]
        counts = np.array([len(own) for own in found], np.int64)
        columns = np.array([bus for own in found for bus in own], np.int64)
        rows = np.repeat(np.arange(len(found)), counts)
        return sparse.csr_array((1 / counts[rows], (rows, columns)), (len(found), len(self)))
