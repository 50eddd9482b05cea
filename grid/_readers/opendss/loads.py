"""OpenDSS's loads and fixed generation, each as one `Load` for every phase and every way it depends on voltage."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from flexwright.dsl._base.errors import InputError
from flexwright.grid._readers.opendss.engine import active, nodes_of
from flexwright.grid._readers.phases.parts import Curve, Load

_IMPEDANCE = Curve(exponent=2.0)
_Part = tuple[complex, Curve, bool]  # its power, and whether that is scaled


def read_loads(dss: Any, multiplier: float) -> Iterator[Load]:
    """`multiplier` is the master's own `LoadMult`."""
    for name in active(dss, "load"):
        dss.Loads.Name(name)
        is_scaled = dss.Loads.Status() == 0  # `fixed` and `exempt` loads ignore the multiplier
        kw, kvar = dss.Loads.kW(), dss.Loads.kvar()
        parts = [
            (kva * (multiplier if is_scaled and follows else 1.0), curve, is_scaled and follows)
            for kva, curve, follows in _load_model(dss, kw, 1j * kvar)
        ]
        yield from _by_phase(dss, dss.Loads.kV(), dss.Loads.IsDelta(), parts)


def _load_model(dss: Any, real: complex, reactive: complex) -> list[_Part]:
    """Outside its band, each of OpenDSS's models turns into an impedance."""
    loads, low_pu = dss.Loads, float(dss.Properties.Value("vlowpu"))
    min_pu, max_pu = loads.Vminpu(), loads.Vmaxpu()
    power = Curve(0.0, low_pu, min_pu, max_pu, low_pu, 1 / (min_pu or 1.0), max_pu**-2)
    current = replace(power, exponent=1.0, min_current=1.0, high=1 / max_pu)
    match loads.Model():
        case 1 | 2 | 5 as model:
            return [(real + reactive, {1: power, 2: _IMPEDANCE, 5: current}[model], True)]
        case 3 | 4 as model:
            of_kw, of_kvar = (0.0, 2.0) if model == 3 else (loads.CVRwatts(), loads.CVRvars())
            return [(real, replace(power, exponent=of_kw), True), (reactive, replace(power, exponent=of_kvar), True)]
        case 6 | 7 as model:
            fixed = replace(power, min_current=min_pu, high=1.0) if model == 6 else _IMPEDANCE
            return [(real, replace(power, low_current=low_pu / (min_pu or 1.0) ** 2), True), (reactive, fixed, False)]
    *shares, cutoff_pu = loads.ZipV()
    return [
        (real * shares[at] + reactive * shares[3 + at], replace(curve, cutoff_pu=cutoff_pu), True)
        for at, curve in enumerate([_IMPEDANCE, current, power])
    ]


def read_generation(dss: Any) -> Iterator[Load]:
    """Generators, PV systems and storage, at the power that they have in the master. The circuit must be solved."""
    for kind in ("generator", "pvsystem", "storage"):
        for name in active(dss, kind):
            value = dss.Properties.Value
            min_pu, max_pu, model = float(value("vminpu")), float(value("vmaxpu")), int(value("model"))
            curves = {1: Curve(0.0, 0.0, min_pu, max_pu, 0.0, 1 / (min_pu or 1.0), max_pu**-2), 2: _IMPEDANCE}
            if model not in curves:
                raise InputError(
                    f"{kind}.{name} has model={model}, whose power is not fixed. "
                    f"Add `Edit {kind}.{name} model=1` to the master, with the kvar that it should give."
                )
            rated_kv, is_delta = float(value("kv")), value("conn").lower() == "delta"
            yield from _by_phase(dss, rated_kv, is_delta, [(-_output_kva(dss, kind, name), curves[model], False)])


def _output_kva(dss: Any, kind: str, name: str) -> complex:
    if kind == "storage":
        return complex(float(dss.Properties.Value("kw")), float(dss.Properties.Value("kvar")))
    units = dss.Generators if kind == "generator" else dss.PVsystems
    units.Name(name)
    return complex(units.kW(), units.kvar())


def _by_phase(dss: Any, rated_kv: float, is_delta: bool, parts: list[_Part]) -> Iterator[Load]:
    """Of the active element. Its rated voltage is between phases, unless it has one phase."""
    nodes, phases = nodes_of(dss)[0].tolist(), dss.CktElement.NumPhases()
    rated_kv /= 3**0.5 if phases in (2, 3) and not is_delta else 1.0
    for phase in range(phases):
        ends = nodes[phase], nodes[(phase + 1) % len(nodes) if is_delta else -1]
        for kva, curve, is_scaled in parts:
            if kva:
                yield Load(dss.CktElement.Name(), ends, rated_kv, kva / phases, is_scaled, curve)
