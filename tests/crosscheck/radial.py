"""A small random radial feeder, with its own AC power flow and LinDistFlow. Bus 0 is the slack; 1 pu is 1 kVA."""

from typing import NamedTuple

import numpy as np
import pandas as pd

import flexwright as fw

NOMINAL_KV = 10.0
_OHM = 1000 * NOMINAL_KV**2


class Flow(NamedTuple):
    """The last axis runs over the buses but the slack, or over the lines that feed them."""

    substation_kw: np.ndarray
    loss_kw: np.ndarray
    voltage_pu2: np.ndarray  # squared
    line_kva: np.ndarray  # complex; under AC, the conjugate current at nominal voltage


class Radial:
    def __init__(self, rng, steps):
        self.size = int(rng.integers(2, 6))
        self.parent = [int(rng.integers(max(0, bus - 1), bus + 1)) for bus in range(self.size)]  # of bus + 1
        self.impedance = (rng.uniform(1, 3, self.size) + 1j * rng.uniform(0.5, 3, self.size)) / _OHM
        self.load_kva = rng.uniform(30, 200, self.size) * (1 + 1j * rng.uniform(0, 0.5, self.size))
        self.shunt_kvar = rng.uniform(0, 100, self.size) * (rng.random(self.size) < 0.15)
        self.load_scale, self.slack_pu = rng.uniform(0.5, 1, steps), rng.choice([1.0, 1.02])
        self.feeds = np.eye(self.size)  # [line, bus]: whether the bus is beyond the line
        for bus, parent in enumerate(self.parent):
            if parent:
                self.feeds[:, bus] += self.feeds[:, parent - 1]
        idle = self.ac(np.zeros((steps, self.size)))
        floor_pu = np.sqrt(idle.voltage_pu2.min()) - rng.uniform(-0.001, 0.012)
        self.voltage_pu = (floor_pu, self.slack_pu + rng.uniform(0.003, 0.02))
        rating_kva = abs(idle.line_kva).max() * rng.uniform(1, 1.8) + 100
        self.rating_kva = rating_kva if rng.random() < 0.5 else None

    def ac(self, injection_kva):
        """Sweep V = V₀ - Fᵀ Z F conj(S / V), for injections of shape `(..., steps, buses)`."""
        drawn_kva = self.load_scale[:, None] * self.load_kva - injection_kva
        voltage = np.full(drawn_kva.shape, self.slack_pu, complex)
        for _ in range(100):
            bus_current = np.conj(drawn_kva / voltage) + 1j * self.shunt_kvar * voltage
            current = bus_current @ self.feeds.T
            before, voltage = voltage, self.slack_pu - (current * self.impedance) @ self.feeds
            if abs(voltage - before).max() < 1e-11:
                loss_kw = abs(current) ** 2 @ self.impedance.real
                return Flow(self.slack_pu * bus_current.real.sum(axis=-1), loss_kw, abs(voltage) ** 2, current.conj())
        raise ArithmeticError("the sweep does not converge")

    def lindistflow(self, injection_kva):
        """v = V₀² - 2 Fᵀ (r P + x Q), where P + jQ = F S has no losses."""
        drawn_kva = self.load_scale[:, None] * self.load_kva - 1j * self.shunt_kvar - injection_kva
        line_kva = drawn_kva @ self.feeds.T
        voltage_pu2 = self.slack_pu**2 - 2 * (line_kva * self.impedance.conj()).real @ self.feeds
        loss_kw = abs(line_kva) ** 2 @ self.impedance.real / self.slack_pu**2
        return Flow(drawn_kva.real.sum(axis=-1), loss_kw, voltage_pu2, line_kva)

    def excess(self, flow, sides=None):
        """How far each limit is broken, relative to it. With `sides`, a rating is a polygon inside its circle."""
        floor_pu, ceiling_pu = self.voltage_pu
        parts = [floor_pu**2 - flow.voltage_pu2, flow.voltage_pu2 - ceiling_pu**2]
        if self.rating_kva and sides:
            turns = np.exp(2j * np.pi * np.arange(sides) / sides) / np.cos(np.pi / sides)
            parts += [(flow.line_kva * turn).real / self.rating_kva - 1 for turn in turns]
        elif self.rating_kva:
            parts.append(abs(flow.line_kva) / self.rating_kva - 1)
        return np.concatenate(parts, axis=-1)

    def tables(self, scale=1.0):
        """The same feeder for powers that are `scale` times as large."""
        names = [f"n{bus}" for bus in range(self.size + 1)]
        load_kva, shunt_kvar = (np.append(0, values) * scale for values in (self.load_kva, self.shunt_kvar))
        buses = {"bus": names, "vn_kv": NOMINAL_KV, "p_kw": load_kva.real, "q_kvar": load_kva.imag}
        buses |= {"shunt_kvar": shunt_kvar, "slack": [1] + [0] * self.size}
        ohm = self.impedance * _OHM / scale
        rating_ka = self.rating_kva * scale / (np.sqrt(3) * NOMINAL_KV * 1000) if self.rating_kva else 99999
        lines = {"from_bus": [names[parent] for parent in self.parent], "to_bus": names[1:]}
        lines |= {"r_ohm": ohm.real, "x_ohm": ohm.imag, "max_i_ka": rating_ka}
        return pd.DataFrame(buses), pd.DataFrame(lines)

    def declare(self, trial, scale, model):
        for name, table in zip(("buses", "lines"), self.tables(scale), strict=True):
            table.iloc[trial.variant.order(len(table))].to_csv(trial.folder / f"{name}.csv", index=False)
        limits = {"slack_pu": self.slack_pu, "load_scale": self.load_scale, "voltage_pu": self.voltage_pu}
        return fw.Feeder(trial.folder, model=model, **limits)
