"""Random devices. Each is written three times: for the product, as rows for SciPy, and as a simulation.

`declare(scale, money, **keys)` is the product's device, for powers `scale` and costs `money` times as large.
`model(milp, shape)` returns its power for `(scenarios, steps)`. `play(p_kw, policy)` returns its worst breach, relative
to the limit's size, and its cost. `plain_kw` is its power under plain control. Scenario 0 is the baseline, and every
scenario starts each step from the baseline's state.
"""

import numpy as np
from scipy.special import logsumexp, rel_entr

import flexwright as fw
from crosscheck.milp import constant, weighted

STEPS = 3


class Device:
    sign = -1  # of its injection
    q_per_p = 0.0
    policy = None  # an ensemble's, in the oracle's plan


class Battery(Device):
    def __init__(self, rng, hours):
        self.hours, self.max_kw, self.capacity_kwh = hours, rng.uniform(100, 500), rng.uniform(100, 600)
        self.efficiency = rng.choice([1.0, 0.95, 0.8])
        self.initial_kwh, self.final_kwh = rng.uniform(0, self.capacity_kwh, 2) * [1, 0.6]
        self.plain_kw = np.full(STEPS, max(self.final_kwh - self.initial_kwh, 0) / self.efficiency / STEPS / hours)

    def declare(self, scale, money, **keys):
        sizes = {key: getattr(self, key) * scale for key in ("max_kw", "capacity_kwh", "initial_kwh", "final_kwh")}
        return fw.Battery(efficiency=self.efficiency, **sizes | keys)

    def model(self, milp, shape):
        charge, discharge = milp.variable(shape), milp.variable(shape)
        charging = milp.variable(shape, 0, 1, integer=self.efficiency < 1)
        milp.at_most_zero(charge - self.max_kw * charging, discharge - self.max_kw * (constant(1) - charging))
        stored = self.hours * (self.efficiency * charge - discharge / self.efficiency)
        energy = constant(self.initial_kwh) + stored[0].cumsum(axis=0) - stored[0] + stored
        milp.at_most_zero(-energy, energy - constant(self.capacity_kwh), constant(self.final_kwh) - energy[0, -1])
        return charge - discharge

    def play(self, p_kw, policy):
        stored = self.hours * np.where(p_kw > 0, p_kw * self.efficiency, p_kw / self.efficiency)
        energy = self.initial_kwh + stored[0].cumsum() - stored[0] + stored
        excess_kwh = max(-energy.min(), energy.max() - self.capacity_kwh, self.final_kwh - energy[0, -1])
        return max(excess_kwh / self.capacity_kwh, abs(p_kw).max() / self.max_kw - 1), 0.0


class Building(Device):
    def __init__(self, rng, hours):
        self.hours, self.mode = hours, str(rng.choice(["cooling", "heating"]))
        self.discretization = str(rng.choice(["exact", "euler"]))
        self.capacity, self.resistance, self.cop = rng.uniform(100, 300), rng.uniform(0.02, 0.04), rng.uniform(2.5, 4)
        self.max_kw, self.q_per_p, self.gains_kw = rng.uniform(100, 350), rng.choice([0, 0.3]), rng.uniform(0, 80)
        self.price = rng.uniform(2, 30) if rng.random() < 0.4 else None  # of discomfort
        self.lower_c, self.upper_c, self.initial_c = np.full(STEPS, 21.0), np.full(STEPS, 25.0), rng.uniform(22, 24)
        warming = 1 if self.mode == "heating" else -1
        self.outdoor_c = 23 - warming * rng.uniform(6, 14, STEPS)
        ratio = hours / (self.resistance * self.capacity)
        self.decay = np.exp(-ratio) if self.discretization == "exact" else 1 - ratio
        self.push_c = (1 - self.decay) * (self.outdoor_c + self.resistance * self.gains_kw)
        self.c_per_kw = warming * (1 - self.decay) * self.resistance * self.cop
        self.plain_kw, now_c = np.zeros(STEPS), self.initial_c
        for step, edge_c in enumerate(self.lower_c if warming == 1 else self.upper_c):
            idle_c = self.decay * now_c + self.push_c[step]
            self.plain_kw[step] = np.clip((edge_c - idle_c) / self.c_per_kw, 0, self.max_kw)
            now_c = idle_c + self.c_per_kw * self.plain_kw[step]

    def declare(self, scale, money, **keys):
        return fw.Building(
            capacity_kwh_per_c=self.capacity * scale,
            resistance_c_per_kw=self.resistance / scale,
            max_kw=self.max_kw * scale,
            gains_kw=self.gains_kw * scale,
            comfort_c=(self.lower_c, self.upper_c),
            discomfort_per_c_h=self.price and self.price * money,
            **{
                key: getattr(self, key)
                for key in ("mode", "cop", "q_per_p", "initial_c", "outdoor_c", "discretization")
            },
            **keys,
        )

    def temperature_c(self, p_kw, lift=np.asarray):
        before, after = lift(self.initial_c), []
        for step in range(STEPS):
            after.append(self.decay * before + lift(self.push_c[step]) + self.c_per_kw * p_kw[:, step])
            before = after[-1][0]
        return np.stack(after, axis=1)

    def model(self, milp, shape):
        p_kw = milp.variable(shape, 0, self.max_kw)
        under, over = milp.variable((2, STEPS), 0, np.inf if self.price else 0)
        temperature = self.temperature_c(p_kw, constant)
        milp.at_most_zero(constant(self.lower_c) - temperature - under, temperature - constant(self.upper_c) - over)
        milp.cost += weighted(self.hours * (self.price or 0), under + over)
        return p_kw

    def play(self, p_kw, policy):
        temperature = self.temperature_c(p_kw)
        outside_c = np.clip([self.lower_c - temperature, temperature - self.upper_c], 0, None).max(axis=1)
        excess = _outside(p_kw, 0, self.max_kw)
        if self.price:
            return excess, self.hours * self.price * outside_c.sum()
        return max(excess, outside_c.max() / 25), 0.0


class Renewable(Device):
    sign = 1

    def __init__(self, rng, hours):
        self.plain_kw, self.curtailable = rng.uniform(50, 700, STEPS), bool(rng.random() < 0.8)
        self.least_kw = self.plain_kw * (not self.curtailable)

    def declare(self, scale, money, **keys):
        return fw.Renewable(forecast_kw=self.plain_kw * scale, curtailable=self.curtailable, **keys)

    def model(self, milp, shape):
        return milp.variable(shape, self.least_kw, self.plain_kw)

    def play(self, p_kw, policy):
        return _outside(p_kw, self.least_kw, self.plain_kw), 0.0


class Generator(Device):
    sign = 1

    def __init__(self, rng, hours):
        self.hours, self.price, self.participates = hours, rng.uniform(0.05, 0.35), bool(rng.random() < 0.6)
        self.least_kw, self.max_kw = rng.choice([0.0, 20.0]), rng.uniform(200, 700)
        self.plain_kw = np.full(STEPS, self.least_kw)

    def declare(self, scale, money, **keys):
        band_kw, price = (self.least_kw * scale, self.max_kw * scale), self.price * money / scale
        return fw.Generator(p_kw=band_kw, cost_per_kwh=price, participates=self.participates, **keys)

    def model(self, milp, shape):
        p_kw = milp.variable(shape, self.least_kw, self.max_kw)
        milp.cost += weighted(self.hours * self.price, p_kw[0])
        return p_kw

    def play(self, p_kw, policy):
        return _outside(p_kw, self.least_kw, self.max_kw), self.hours * self.price * p_kw[0].sum()


class Ensemble(Device):
    """The oracle holds it at its best answer to `prices`, which is the optimum where nothing else depends on it.

    V[t, i] = -γ log Σ_j P̄[i, j] exp(-(price[t] Δt p[j] + V[t + 1, j]) / γ)
    """

    def __init__(self, rng, hours, prices):
        states = rng.integers(2, 4)
        self.levels, self.nominal_kw = np.sort(rng.uniform(0, 2, states)), rng.uniform(50, 200)
        self.initial, self.penalty = rng.dirichlet(np.ones(states)), rng.uniform(3, 40)
        self.default = rng.dirichlet(np.full(states, 3), states)
        self.policy, ahead = np.empty((STEPS, states, states)), np.zeros(states)
        for step in reversed(range(STEPS)):
            scores = (
                np.log(self.default) - (prices[step] * hours * self.nominal_kw * self.levels + ahead) / self.penalty
            )
            self.policy[step] = np.exp(scores - logsumexp(scores, axis=1, keepdims=True))
            ahead = -self.penalty * logsumexp(scores, axis=1)
        self.plain_kw = self._follow(None)[0]

    def _follow(self, policy):
        shares, p_kw, discomfort = self.initial, [], 0.0
        for matrix in [self.default] * STEPS if policy is None else policy:
            discomfort += self.penalty * shares @ rel_entr(matrix, self.default).sum(axis=1)
            shares = shares @ matrix
            p_kw.append(self.nominal_kw * shares @ self.levels)
        return np.array(p_kw), discomfort

    def declare(self, scale, money, **keys):
        chain = {"levels": self.levels, "initial": self.initial, "transitions": self.default}
        return fw.Ensemble(nominal_kw=self.nominal_kw * scale, penalty=self.penalty * money, **chain, **keys)

    def model(self, milp, shape):
        return constant(self._follow(self.policy)[0][None])

    def play(self, p_kw, policy):
        followed_kw, discomfort = self._follow(policy)
        return abs(p_kw - followed_kw).max() / (2 * self.nominal_kw), discomfort


def _outside(p_kw, least_kw, most_kw):
    return np.maximum(least_kw - p_kw, p_kw - most_kw).max() / np.max(most_kw)
