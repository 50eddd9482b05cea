"""OpenDSS's loads and fixed generation, each as one `Load` for every phase and every way it depends on voltage."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from flexwright.dsl._base.errors import InputError
from flexwright.grid._readers.opendss.engine import active, nodes_of
from flexwright.grid._readers.phases.parts import Curve, Load

GENERATION = ("generator", "pvsystem", "storage")

_IMPEDANCE = Curve(exponent=2.0)


class _Part(NamedTuple):
    power_kva: complex
    curve: Curve
    is_scaled: bool = True


def read_loads(dss: Any, multiplier: float) -> Iterator[Load]:
    """`multiplier` is the master's own `LoadMult`."""
    year = dss.Solution.Year()
    growth = (1 + dss.Solution.PctGrowth() / 100) ** (year - 1) if year else 1.0
    for name in active(dss, "load"):
        dss.Loads.Name(name)
        is_variable = dss.Loads.Status() == 0  # `fixed` and `exempt` loads ignore the multiplier
        factor = growth * multiplier if is_variable else growth
        parts = [
            _Part(factor * part.power_kva, part.curve, is_variable) if part.is_scaled else part
            for part in _load_parts(dss)
        ]
        yield from _by_phase(dss, dss.Loads.kV(), dss.Loads.IsDelta(), parts)


def _load_parts(dss: Any) -> list[_Part]:
    """Above `vmaxpu` every model is an impedance, and below `vlowpu` it is that of the whole load at 1 pu."""
    loads, low_pu = dss.Loads, float(dss.Properties.Value("vlowpu"))
    real, reactive = loads.kW(), 1j * loads.kvar()
    min_pu, max_pu = loads.Vminpu(), loads.Vmaxpu()
    power = replace(_constant_power(min_pu, max_pu), low_pu=low_pu, low_current=low_pu)
    current = replace(power, exponent=1.0, min_current=1.0, high=power.high**0.5)
    impedance = replace(_IMPEDANCE, low_pu=low_pu)
    above_low = replace(impedance, low=0.0)

    def only_below_low(power_kva: complex) -> list[_Part]:
        return [_Part(power_kva, impedance), _Part(-power_kva, above_low)]

    match model := loads.Model():
        case 1 | 2 | 5:
            return [_Part(real + reactive, {1: power, 2: impedance, 5: current}[model])]
        case 3 | 4:
            of_kw, of_kvar = (0.0, 2.0) if model == 3 else (loads.CVRwatts(), loads.CVRvars())
            return [_Part(real, replace(power, exponent=of_kw)), _Part(reactive, replace(power, exponent=of_kvar))]
        case 6 | 7:
            fixed = replace(power, min_current=min_pu, high=1.0, low=0.0) if model == 6 else above_low
            of_real = replace(power, low_current=low_pu * power.min_current**2)
            return [_Part(real, of_real), _Part(reactive, fixed, is_scaled=False), *only_below_low(reactive)]
    *shares, cutoff_pu = loads.ZipV()
    parts = [
        _Part(real * shares[at] + reactive * shares[3 + at], replace(curve, cutoff_pu=cutoff_pu))
        for at, curve in enumerate([impedance, current, power])
    ]
    return parts + only_below_low(real * round(1 - sum(shares[:3]), 12) + reactive * round(1 - sum(shares[3:]), 12))


def _constant_power(min_pu: float, max_pu: float) -> Curve:
    """Outside its band it is the impedance that takes the same power at the edge."""
    return Curve(min_pu=min_pu, max_pu=max_pu, min_current=1 / (min_pu or 1.0), high=(max_pu or 1.0) ** -2)


def read_generation(dss: Any) -> Iterator[Load]:
    """Generators, PV systems and storage, at the power that they have in the master. The circuit must be solved."""
    for kind in GENERATION:
        for name in active(dss, kind):
            rated_kv, is_delta = float(dss.Properties.Value("kv")), dss.Properties.Value("conn").lower() == "delta"
            outputs = _outputs(dss, kind, name, is_delta and dss.CktElement.NumPhases() == 1)
            yield from _by_phase(dss, rated_kv, is_delta, [_Part(-kva, curve, False) for kva, curve in outputs])


def _outputs(dss: Any, kind: str, name: str, is_single_delta: bool) -> list[tuple[complex, Curve]]:
    """Of the active unit. Two oddities are the engine's, and are kept so that a replay there gives our voltages.

    A delta with one phase has a third of its admittance, and a generator at its current limit reverses its kvar.
    """
    value, output_kva = dss.Properties.Value, _output_kva(dss, kind, name)
    min_pu, max_pu, model = float(value("vminpu")), float(value("vmaxpu")), int(value("model"))
    if value("balanced") == "Yes" and dss.CktElement.NumPhases() == 3 and (kind != "generator" or model == 7):
        raise InputError(
            f"{kind}.{name} balances its currents, which cannot be modelled. "
            f"Add `Edit {kind}.{name} balanced=no` to the master."
        )
    share = 1 / 3 if is_single_delta else 1.0
    power = _constant_power(min_pu, max_pu)
    power = replace(power, min_current=share * power.min_current, high=share * power.high)
    match kind, model:
        case "pvsystem", 1 if value("limitcurrent") == "Yes":
            return [(output_kva, _limited_current(min_pu / share**0.5, sign=1))]
        case _, 1:
            return [(output_kva, power)]
        case _, 2:
            return [(share * output_kva, _IMPEDANCE)]
        case "generator", 4:
            fixed = replace(power, min_current=share * min_pu, high=share)
            return [(output_kva.real, power), (1j * float(value("kvar")), fixed)]
        case "generator", 5:
            return [(output_kva.real, power), (1j * share * float(value("kvar")), _IMPEDANCE)]
        case "generator", 7:
            real, reactive = output_kva.real, 1j * output_kva.imag
            return [(real, _limited_current(min_pu, sign=1)), (reactive, _limited_current(min_pu, sign=-1))]
    raise InputError(
        f"{kind}.{name} has model={model}, whose power is not fixed. "
        f"Add `Edit {kind}.{name} model=1` to the master, with the kvar that it should give."
    )


def _limited_current(min_pu: float, sign: int) -> Curve:
    """Constant power, and below `min_pu` constant current."""
    current = sign / (min_pu or 1.0)
    return Curve(min_pu=min_pu, low_current=current, min_current=current)


def _output_kva(dss: Any, kind: str, name: str) -> complex:
    if kind == "storage":
        return complex(float(dss.Properties.Value("kw")), float(dss.Properties.Value("kvar")))
    units = dss.Generators if kind == "generator" else dss.PVsystems
    units.Name(name)
    return complex(units.kW(), units.kvar())


def _by_phase(dss: Any, rated_kv: float, is_delta: bool, parts: list[_Part]) -> Iterator[Load]:
    """Of the active element. Its rated voltage is between phases, unless it has one phase."""
    name, nodes, phases = dss.CktElement.Name().lower(), nodes_of(dss)[0].tolist(), dss.CktElement.NumPhases()
    if dss.CktElement.IsOpen(1, 0):  # the engine does not simply drop its power
        raise InputError(f"{name} has an open conductor. Write `Disable {name}` in place of `Open` in the master.")
    if phases in (2, 3) and not is_delta:
        rated_kv /= 3**0.5
    for phase in range(phases):
        ends = nodes[phase], nodes[(phase + 1) % len(nodes) if is_delta else -1]
        for power_kva, curve, is_scaled in parts:
            if power_kva:
                yield Load(name, ends, rated_kv, power_kva / phases, is_scaled, curve)
