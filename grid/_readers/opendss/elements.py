"""The nodes, sources and linear elements of a solved OpenDSS circuit."""

from __future__ import annotations

import json
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from flexwright.dsl._base.errors import InputError, listing
from flexwright.grid._readers.opendss.engine import active, admittance_s, as_complex, nodes_of, numbers_of
from flexwright.grid._readers.opendss.script import DEFAULT_RATING_A
from flexwright.grid._readers.opendss.syntax import quoted
from flexwright.grid._readers.phases.parts import Element, Node, Parts, Source

_KM = (np.nan, 1.609344, 0.3048, 1.0, 1e-3, 0.3048e-3, 2.54e-5, 1e-5, 1e-6)  # by the engine's number for a unit
LINEAR = ("line", "transformer", "autotrans", "capacitor", "reactor", "fault")


def complete_bases(dss: Any, script: Sequence[str], parts: Parts) -> list[str]:
    """Gives a base to each bus that lacks one, if the master lists its levels. Returns the commands for that."""
    if not any(command.startswith("Set voltagebases=") for command in script):
        return []
    dss.Text.Command("MakeBusList")
    base_kv = {}
    for at, site in enumerate(dss.Circuit.AllBusNames()):
        dss.Circuit.SetActiveBusi(at)
        base_kv[site] = dss.Bus.kVBase()
    if not (missing := [site for site, kv in base_kv.items() if not kv > 0]):
        return []
    parts.notes.append(f"These buses had no voltage base, and take the nearest of VoltageBases: {listing(missing, 3)}.")
    kept = [f"SetkVBase bus={quoted(site)} kvln={kv!r}" for site, kv in base_kv.items() if kv > 0]
    for command in (commands := ["CalcVoltageBases", *kept]):
        dss.Text.Command(command)
    return commands


def read_nodes(dss: Any, parts: Parts) -> None:
    base_kv = {}
    for at, site in enumerate(dss.Circuit.AllBusNames()):
        dss.Circuit.SetActiveBusi(at)
        base_kv[site] = dss.Bus.kVBase()
        if dss.Bus.Coorddefined():
            parts.positions[site] = dss.Bus.X(), dss.Bus.Y()
    if missing := [site for site, kv in base_kv.items() if not kv > 0]:
        raise InputError(
            f"there is no voltage base for bus {listing(missing, 3)}. End the master with "
            "`Set VoltageBases=[...]`, listing each level's kV between phases, and then `CalcVoltageBases`."
        )
    for name in dss.Circuit.YNodeOrder():
        site, _, number = name.lower().rpartition(".")
        parts.nodes.append(Node(site, int(number), base_kv[site]))


def read_sources(dss: Any) -> Iterator[Source]:
    """E = V₁ - V₂ - Z I, where I flows into the source."""
    for name in active(dss, "vsource"):
        element = Element("vsource", name, nodes_of(dss), admittance_s(dss), phases := dss.CktElement.NumPhases())
        first, second = as_complex(dss.CktElement.Voltages()).reshape(2, -1)
        drop_v = np.linalg.solve(element.admittance_s[:phases, :phases], as_complex(dss.CktElement.Currents())[:phases])
        if not (voltage_pu := float(dss.Properties.Value("pu"))) > 0:
            raise InputError(f"vsource.{name} has no voltage. Set its `pu` above 0, or disable it.")
        yield Source(element, first - second - drop_v, voltage_pu)


def read_elements(dss: Any, parts: Parts, switched: Collection[str]) -> None:
    lengths, parts.length_unit = _lengths(dss)
    for kind in LINEAR:
        for name in active(dss, kind):
            element = Element(
                kind,
                name,
                nodes_of(dss),
                admittance_s(dss),
                dss.CktElement.NumPhases(),
                length=lengths[name] if kind == "line" else 0.0,
                is_switched=f"{kind}.{name}" in switched,
            )
            parts.elements.append(_rated(dss, element))


def _rated(dss: Any, element: Element) -> Element:
    """The active element. A rating that the engine made up is no limit."""
    if not (amperes := dss.CktElement.NormalAmps()) > 0:
        return element
    if element.is_transformer:
        windings_a = (amperes, *_later_windings_a(dss))
        is_own = _is_given(dss, "normhkva")  # the engine ignores a transformer's `normamps`
        return replace(element, ratings_a=windings_a) if is_own else replace(element, nameplates_a=windings_a)
    if element.kind == "line":
        is_own = amperes != DEFAULT_RATING_A
    else:
        is_own = element.kind in ("reactor", "capacitor") and _is_given(dss, "normamps")
    return replace(element, ratings_a=(amperes,) * len(element.nodes)) if is_own else element


def _later_windings_a(dss: Any) -> list[float]:
    """The engine rates only the first winding. Each other may exceed its own kVA by the same factor."""
    kva, kv = (np.array(numbers_of(dss, key)) for key in ("kvas", "kvs"))
    phases, factor = dss.CktElement.NumPhases(), float(dss.Properties.Value("normhkva")) / kva[0]
    phase_kv = kv / 3**0.5 if phases in (2, 3) else kv
    return list(factor * kva[1:] / (phases * phase_kv[1:]))


def _is_given(dss: Any, key: str) -> bool:
    """Whether the master sets a property of the active element, itself or through a transformer's code."""
    given = {name.lower(): value for name, value in json.loads(dss.Element.ToJSON()).items()}
    if key in given or not given.get("xfmrcode"):
        return key in given
    dss.Circuit.SetActiveClass("xfmrcode")
    dss.ActiveClass.Name(given["xfmrcode"])
    return _is_given(dss, key)


def _lengths(dss: Any) -> tuple[dict[str, float], str]:
    """In km, where a line with no unit, such as a switch, has none. If most have no unit, they stay as they are."""
    given = {}
    for name in active(dss, "line"):
        dss.Lines.Name(name)
        given[name] = dss.Lines.Length(), _KM[dss.Lines.Units()]
    if 2 * sum(np.isnan(km) for _, km in given.values()) > len(given):
        return {name: length for name, (length, _) in given.items()}, ""
    return {name: float(np.nan_to_num(length * km)) for name, (length, km) in given.items()}, "km"
