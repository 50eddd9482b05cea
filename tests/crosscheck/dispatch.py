"""Batteries, plants and generators with reactive power on a `Mesh`, and their prices."""

import numpy as np

import flexwright as fw
from crosscheck.devices import STEPS, Battery, Generator, Renewable
from crosscheck.mesh import Mesh
from crosscheck.nlp import Plan


class Dispatch:
    def __init__(self, trial):
        rng = trial.rng
        self.trial, self.mesh, self.hours = trial, Mesh(trial), trial.choose(1.0, 0.5)
        self.buy = rng.uniform(-0.1 if trial.happens(0.2) else 0.03, 0.4, STEPS)
        self.sell = self.buy - trial.choose(0, 0.2, 0.8) * abs(self.buy)
        kinds = [trial.choose(Battery, Renewable, Generator) for _ in range(trial.choose(1, 2, 3))]
        self.devices = [kind(rng, self.hours) for kind in kinds]
        self.buses = rng.integers(1, self.mesh.size, len(kinds))
        signs = np.array([device.sign for device in self.devices])
        self.placement = signs[:, None] * np.eye(self.mesh.size)[self.buses]  # from devices' powers to injections
        self.max_kva, self.most_kvar = np.full(len(kinds), np.inf), np.zeros(len(kinds))
        for at in np.flatnonzero(rng.random(len(kinds)) < 0.5):
            self.most_kvar[at] = rng.uniform(100, 700)
            if kinds[at] is not Generator:
                self.max_kva[at] = self.most_kvar[at]
        self.scale = float(np.clip(trial.variant.unit, 1e-3, 1e3))
        self.span = 300 * len(kinds) * self.hours * abs(self.buy).sum()  # 300 kW of each device, at the prices

    def __str__(self):
        devices = [
            f"{type(device).__name__} at n{bus}" + " with q" * bool(kvar)
            for device, bus, kvar in zip(self.devices, self.buses, self.most_kvar, strict=True)
        ]
        return f"{self.mesh}; {', '.join(devices)}; prices {self.buy.round(3)}"

    def declare(self):
        variant, scale = self.trial.variant, self.scale
        price = variant.cost_unit / scale
        problem = fw.Problem(
            fw.Horizon(steps=STEPS, step=f"{60 * self.hours:.0f}min"),
            feeder=self.mesh.declare(self.trial, scale),
            tariff=fw.Tariff(buy_per_kwh=self.buy * price, sell_per_kwh=self.sell * price),
        )
        for at, device in variant.shuffled(list(enumerate(self.devices))):
            keys, kvar = {"bus": self.mesh.names[self.buses[at]]}, self.most_kvar[at] * scale
            if kvar:
                keys |= {"q_kvar": (-kvar, kvar)} if isinstance(device, Generator) else {"max_kva": kvar}
            problem.add(f"d{at}", device.declare(scale, variant.cost_unit, **keys))
        if variant.offset:
            problem.minimize(variant.offset)
        return problem

    def plan_of(self, schedule):
        def read(device, quantity, default):
            rows = schedule[(schedule.device == device) & (schedule.quantity == quantity)]
            return rows.set_index("step").value[range(STEPS)].to_numpy() if len(rows) else default

        p_kw, q_kvar = (
            np.array([read(f"d{at}", quantity, np.zeros(STEPS)) for at in range(len(self.devices))]) / self.scale
            for quantity in ("p_kw", "q_kvar")
        )
        return Plan(p_kw, q_kvar, read("substation", "slack_pu", self.mesh.slack_pu[0]))

    def play(self, plan):
        """pandapower's flow, the worst relative breach of any limit, and the bill."""
        power_kva = (plan.p_kw + 1j * plan.q_kvar).T
        flow = self.mesh.flow(power_kva @ self.placement, plan.slack_pu)
        played = [device.play(p_kw[None], None) for device, p_kw in zip(self.devices, plan.p_kw, strict=True)]
        breaches, costs = np.transpose(played)
        reactive = (abs(power_kva.imag) - self.most_kvar) / np.maximum(self.most_kvar, 1)
        worst = max(self.mesh.excess(flow), breaches.max(), reactive.max(), (abs(power_kva) / self.max_kva).max() - 1)
        per_hour = np.where(flow.substation_kw > 0, self.buy, self.sell) * flow.substation_kw
        return flow, worst, self.hours * per_hour.sum() + costs.sum()
