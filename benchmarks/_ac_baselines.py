"""A day on a feeder, read from its spec without Flexwright: solved by Ipopt, and checked by pandapower."""

from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np
import pandapower as pp
import pandas as pd
from ruamel.yaml import YAML
from scipy import sparse

from benchmarks.common import ROOT

_NO_RATING_KA = 99999
_SIGNS = {"renewable": 1, "battery": -1, "building": -1}  # of each kind's injection


class Day:
    """Hourly steps, one voltage level, and the slack first, at 1 pu. Powers are in MW, which is also 1 pu."""

    def __init__(self, path: Path) -> None:
        self.folder, spec = path.parent, YAML(typ="safe").load(path)
        self.steps, feeder = spec["horizon"]["steps"], spec["feeder"]
        source = self.folder / feeder["source"]
        source = source if source.exists() else ROOT / "grid" / "feeders" / feeder["source"]
        buses, self.lines = pd.read_csv(source / "buses.csv"), pd.read_csv(source / "lines.csv")
        self.buses, self.kv, self.voltage_pu = pd.Index(buses.bus), buses.vn_kv[0], feeder["voltage_pu"]
        self.ends = [self.buses.get_indexer(self.lines[end]) for end in ("from_bus", "to_bus")]
        self.load_mva = np.outer(buses.p_kw + 1j * buses.q_kvar, self.series(feeder["load_scale"])) / 1000
        self.buy, self.sell = (1000 * self.series(spec["tariff"][key]) for key in ("buy_per_kwh", "sell_per_kwh"))
        self.units = [
            {key: self.series(value) if isinstance(value, dict) else value for key, value in device.items()}
            | {"name": name, "bus": bus}
            for name, device in spec["devices"].items()
            for bus in np.atleast_1d(device["bus"])
        ]

    def series(self, value: Any) -> np.ndarray:
        if not isinstance(value, dict):
            return np.full(self.steps, float(value))
        return pd.read_csv(self.folder / value["file"])[value["column"]].to_numpy() * value.get("scale", 1)


def _device(opti: ca.Opti, unit: dict[str, Any], steps: int) -> tuple[ca.MX, ca.MX]:
    """Its active and reactive power, as rows. A battery may charge and discharge at once, so this is a relaxation."""

    def variable(lower: Any, upper: Any, start: float = 0.0) -> ca.MX:
        row = opti.variable(1, steps)
        opti.subject_to(opti.bounded(lower, row, upper))
        opti.set_initial(row, start)
        return row

    if unit["type"] == "renewable":
        p = variable(0, ca.DM(unit["forecast_kw"]).T / 1000)
    elif unit["type"] == "battery":
        charge, discharge = variable(0, unit["max_kw"] / 1000), variable(0, unit["max_kw"] / 1000)
        initial, efficiency = unit["initial_kwh"] / 1000, unit["efficiency"]
        energy = variable(0, unit["capacity_kwh"] / 1000, initial)
        opti.subject_to(energy == ca.horzcat(initial, energy[:-1]) + efficiency * charge - discharge / efficiency)
        opti.subject_to(energy[-1] >= unit.get("final_kwh", unit["initial_kwh"]) / 1000)
        p = charge - discharge
    else:
        p, indoor_c = variable(0, unit["max_kw"] / 1000), variable(*unit["comfort_c"], unit["initial_c"])
        resistance = unit["resistance_c_per_kw"]
        decay = np.exp(-1 / (resistance * unit["capacity_kwh_per_c"]))
        settled_c = ca.DM(unit["outdoor_c"] + resistance * unit["gains_kw"]).T - resistance * unit["cop"] * 1000 * p
        opti.subject_to(indoor_c == decay * ca.horzcat(unit["initial_c"], indoor_c[:-1]) + (1 - decay) * settled_c)
    if "max_kva" not in unit:
        return p, unit.get("q_per_p", 0) * p
    q = opti.variable(1, steps)
    opti.subject_to(p**2 + q**2 <= (unit["max_kva"] / 1000) ** 2)
    return p, q


def solve_with_ipopt(day: Day) -> float:
    """The least bill, with V = e + jf as `(buses, steps)`, from a flat start::

    V conj(Y V) = injection - load        floor² ≤ e² + f² ≤ ceiling²        |y ΔV|² ≤ rating²
    """
    opti, count, identity = ca.Opti(), len(day.buses), sparse.identity(len(day.buses), format="csr")
    incidence = identity[day.ends[0]] - identity[day.ends[1]]
    to_current = sparse.diags(day.kv**2 / (day.lines.r_ohm + 1j * day.lines.x_ohm).to_numpy()) @ incidence
    fed_e, fed_f = opti.variable(count - 1, day.steps), opti.variable(count - 1, day.steps)
    opti.set_initial(fed_e, 1)
    e, f = ca.vertcat(ca.DM.ones(1, day.steps), fed_e), ca.vertcat(ca.DM.zeros(1, day.steps), fed_f)

    def currents(admittance: Any) -> tuple[ca.MX, ca.MX]:
        g, b = (ca.DM(sparse.csc_matrix(part).sorted_indices()) for part in (admittance.real, admittance.imag))
        return g @ e - b @ f, b @ e + g @ f

    real, imaginary = currents(incidence.T @ to_current)
    lacking_p, lacking_q = e * real + f * imaginary + day.load_mva.real, f * real - e * imaginary + day.load_mva.imag
    for unit in day.units:
        (p, q), bus = _device(opti, unit, day.steps), day.buses.get_loc(unit["bus"])
        lacking_p[bus, :] -= _SIGNS[unit["type"]] * p
        lacking_q[bus, :] -= _SIGNS[unit["type"]] * q
    opti.subject_to(ca.vec(ca.vertcat(lacking_p[1:, :], lacking_q[1:, :])) == 0)
    opti.subject_to(opti.bounded(day.voltage_pu[0] ** 2, ca.vec(fed_e**2 + fed_f**2), day.voltage_pu[1] ** 2))
    rated = np.flatnonzero(day.lines.max_i_ka < _NO_RATING_KA)
    if rated.size:
        rating_pu = np.sqrt(3) * day.kv * day.lines.max_i_ka.to_numpy()[rated]
        real, imaginary = currents(sparse.diags(1 / rating_pu) @ to_current[rated])
        opti.subject_to(ca.vec(real**2 + imaginary**2) <= 1)
    bought, sold = opti.variable(day.steps), opti.variable(day.steps)
    opti.subject_to([bought >= 0, sold >= 0, bought - sold == lacking_p[0, :].T])
    opti.minimize(ca.dot(day.buy, bought) - ca.dot(day.sell, sold))
    options = {"expand": True, "detect_simple_bounds": True, "print_time": False}
    opti.solver("ipopt", options, {"print_level": 0, "sb": "yes"})
    return float(opti.solve().value(opti.f))


def check_with_pandapower(day: Day, schedule: pd.DataFrame) -> tuple[float, float]:
    """A schedule's bill, and its worst breach: of a voltage limit in pu, or of a rating as a share of it."""
    drawn_mva = day.load_mva.copy()
    for unit in day.units:
        own = schedule[(schedule.device == unit["name"]) & (schedule.bus.astype(str) == str(unit["bus"]))]
        powers = own.pivot(index="step", columns="quantity", values="value")
        q_kvar = powers.q_kvar if "max_kva" in unit else unit.get("q_per_p", 0) * powers.p_kw
        drawn_mva[day.buses.get_loc(unit["bus"])] -= _SIGNS[unit["type"]] * (powers.p_kw + 1j * q_kvar) / 1000
    net, lines = pp.create_empty_network(), day.lines
    pp.create_loads(net, pp.create_buses(net, len(day.buses), day.kv), 0.0)
    pp.create_ext_grid(net, 0)
    pp.create_lines_from_parameters(net, *day.ends, 1, lines.r_ohm, lines.x_ohm, 0, lines.max_i_ka)
    bill, worst = 0.0, 0.0
    for step, load_mva in enumerate(drawn_mva.T):
        net.load["p_mw"], net.load["q_mvar"] = load_mva.real, load_mva.imag
        pp.runpp(net, numba=False, tolerance_mva=1e-10)
        fed_pu, bought_mw = net.res_bus.vm_pu[1:], net.res_ext_grid.p_mw[0]
        bill += bought_mw * (day.buy if bought_mw > 0 else day.sell)[step]
        overload = net.res_line.loading_percent.max() / 100 - 1
        worst = max(worst, day.voltage_pu[0] - fed_pu.min(), fed_pu.max() - day.voltage_pu[1], overload)
    return float(bill), float(worst)
