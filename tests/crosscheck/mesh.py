"""A small random feeder that may have loops, and pandapower's power flow on it. Bus 0 is the slack."""

import copy
from functools import cache
from typing import NamedTuple

import numpy as np
import pandapower as pp
import pandas as pd

import flexwright as fw
from crosscheck.devices import STEPS
from crosscheck.radial import NOMINAL_KV

KVA_PER_KA = np.sqrt(3) * NOMINAL_KV * 1000
_empty_network = cache(pp.create_empty_network)  # copying one is quicker


class Flow(NamedTuple):
    """The first axis runs over the steps."""

    voltage_pu: np.ndarray
    current_ka: np.ndarray
    loss_kw: np.ndarray
    substation_kw: np.ndarray


class Mesh:
    def __init__(self, trial):
        rng, self.size = trial.rng, trial.choose(3, 4, 5, 6)
        self.names = [f"n{bus}" for bus in range(self.size)]
        tree = [(int(rng.integers(max(0, bus - 2), bus)), bus) for bus in range(1, self.size)]
        unjoined = [(first, second) for second in range(self.size) for first in range(second)]
        ties = rng.permutation([ends for ends in unjoined if ends not in tree])[: trial.choose(0, 1, 1, 2)]
        self.ends = np.array([*tree, *ties]).T
        lines, is_fed = self.ends.shape[1], np.arange(self.size) > 0
        self.ohm = rng.uniform(1, 3, lines) + 1j * rng.uniform(0.5, 3, lines)
        self.load_kva = is_fed * rng.uniform(30, 250, self.size) * (1 + 1j * rng.uniform(0, 0.5, self.size))
        self.shunt_kvar = is_fed * rng.uniform(0, 100, self.size) * (rng.random(self.size) < 0.2)
        self.load_scale = rng.uniform(0.5, 1, STEPS)

        level_pu, self.slack_kind = trial.choose(1.0, 1.02), trial.choose("fixed", "fixed", "series", "range")
        usual_pu = level_pu + rng.uniform(-0.004, 0.004, STEPS) * (self.slack_kind == "series")
        self.slack_pu = usual_pu + np.array([[-1], [1]]) * rng.uniform(0.002, 0.02) * (self.slack_kind == "range")
        self.held_pu, self.held_kw = np.full(self.size, np.nan), np.zeros(self.size)
        if trial.happens(0.25):
            self.held_pu[-1], self.held_kw[-1] = level_pu - rng.uniform(0, 0.008), rng.uniform(0, 200)
        self.is_held = np.isfinite(self.held_pu)

        idle = self.flow(np.zeros((STEPS, self.size)), usual_pu)  # the limits are near it, on either side
        floor_pu = idle.voltage_pu[:, 1:].min() - rng.uniform(-0.002, 0.01)
        self.voltage_pu = (floor_pu, level_pu + rng.uniform(0.003, 0.015))
        rating_ka = idle.current_ka.max(axis=0) * rng.uniform(0.8, 1.6, lines) + 60 / KVA_PER_KA
        self.rating_ka = np.where(rng.random(lines) < trial.choose(0, 0.4, 0.8), rating_ka, np.inf)

    def __str__(self):
        ties, rated = len(self.ohm) - self.size + 1, np.isfinite(self.rating_ka).sum()
        return f"{self.size} buses, {ties} ties, {rated} ratings, {self.is_held.sum()} held, slack {self.slack_kind}"

    def flow(self, injection_kva, slack_pu):
        """For `(steps, buses)` and `(steps,)`. Each step is an island of one network, so one run solves them all."""
        net = copy.deepcopy(_empty_network())
        buses = pp.create_buses(net, STEPS * self.size, NOMINAL_KV).reshape(STEPS, -1)
        drawn_mva = (self.load_scale[:, None] * self.load_kva - injection_kva).ravel() / 1000
        pp.create_loads(net, buses.ravel(), drawn_mva.real, drawn_mva.imag)
        pp.create_shunts(net, buses.ravel(), np.tile(-self.shunt_kvar / 1000, STEPS))
        first, second = (buses[:, end].ravel() for end in self.ends)
        ohm = np.tile(self.ohm, STEPS)
        pp.create_lines_from_parameters(net, first, second, 1, ohm.real, ohm.imag, 0, 1)
        for island, vm_pu in zip(buses, slack_pu, strict=True):
            pp.create_ext_grid(net, island[0], vm_pu)
            for bus in np.flatnonzero(self.is_held):
                pp.create_gen(net, island[bus], self.held_kw[bus] / 1000, self.held_pu[bus])
        pp.runpp(net, init="flat", numba=False, tolerance_mva=1e-10)
        voltage_pu, current_ka, loss_mw = (
            column.to_numpy().reshape(STEPS, -1)
            for column in (net.res_bus.vm_pu, net.res_line.i_ka, net.res_line.pl_mw)
        )
        return Flow(voltage_pu, current_ka, 1000 * loss_mw.sum(axis=1), 1000 * net.res_ext_grid.p_mw.to_numpy())

    def excess(self, flow):
        """The worst breach of a voltage limit, in pu, or of a rating or the slack's range, relative to it."""
        (floor_pu, ceiling_pu), fed_pu, slack_pu = self.voltage_pu, flow.voltage_pu[:, 1:], flow.voltage_pu[:, 0]
        parts = [floor_pu - fed_pu, fed_pu - ceiling_pu, flow.current_ka / self.rating_ka - 1]
        parts += [self.slack_pu[0] - slack_pu, slack_pu - self.slack_pu[1]]
        return max(part.max() for part in parts)

    def line_names(self):
        return [f"n{first}-n{second}" for first, second in self.ends.T]

    def declare(self, trial, scale):
        """The same feeder for powers that are `scale` times as large. It names no model."""
        buses = {"bus": self.names, "vn_kv": NOMINAL_KV, "slack": [1] + [0] * (self.size - 1), "vm_pu": self.held_pu}
        powers = {"p_kw": self.load_kva.real, "q_kvar": self.load_kva.imag, "shunt_kvar": self.shunt_kvar}
        buses |= {key: values * scale for key, values in (powers | {"gen_kw": self.held_kw}).items()}
        lines = dict(zip(("from_bus", "to_bus"), np.take(self.names, self.ends), strict=True))
        lines |= {"r_ohm": self.ohm.real / scale, "x_ohm": self.ohm.imag / scale}
        lines |= {"max_i_ka": np.minimum(self.rating_ka * scale, 99999)}
        for name, columns in (("buses", buses), ("lines", lines)):
            table = pd.DataFrame(columns)
            table.iloc[trial.variant.order(len(table))].to_csv(trial.folder / f"{name}.csv", index=False)
        lower_pu, upper_pu = self.slack_pu
        slack_pu = {"fixed": lower_pu[0], "series": lower_pu, "range": (lower_pu, upper_pu)}[self.slack_kind]
        return fw.Feeder(trial.folder, slack_pu=slack_pu, load_scale=self.load_scale, voltage_pu=self.voltage_pu)
