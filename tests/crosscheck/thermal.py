"""Random tanks and houses with a wall, either of which may switch on and off. They are written as in `devices`."""

import itertools

import numpy as np
from scipy.linalg import expm

import flexwright as fw
from crosscheck.devices import STEPS, Device
from crosscheck.milp import constant, weighted


class Heated(Device):
    """dθ/dt = rates θ + pushes[t] + heating p, with limits on the first temperature."""

    def __init__(self, rng, hours, rates, pushes, heating, set_c):
        self.hours, self.max_kw = hours, rng.uniform(200, 350)
        self.price = rng.uniform(2, 30) if rng.random() < 0.4 else None
        self.min_kw = rng.choice([0, 0.3, 0.3, 1]) * self.max_kw
        self.least = rng.integers(1, 4, 2) if self.min_kw else [1, 1]  # steps off, and on
        self.was_on, self.held = rng.integers(2), rng.integers(1, 4)
        size = len(rates)
        both = expm(hours * np.block([[rates, np.eye(size)], [np.zeros((size, 2 * size))]]))
        self.kept, gain = both[:size, :size], both[:size, size:]
        self.push_c, self.c_per_kw = pushes @ gain.T, gain @ heating
        self.plain_kw, now_c, last, run = np.zeros(STEPS), self.initial_c, self.was_on, self.held
        for step in range(STEPS):
            idle_c = self.kept @ now_c + self.push_c[step]
            wanted_kw = (set_c - idle_c[0]) / self.c_per_kw[0]
            on = last if run < self.least[last] else int(wanted_kw > 0)
            self.plain_kw[step] = on * np.clip(wanted_kw, self.min_kw, self.max_kw)
            now_c, last, run = idle_c + self.c_per_kw * self.plain_kw[step], on, run + 1 if on == last else 1

    def shared_keys(self, scale, money):
        keys = {"max_kw": self.max_kw * scale, "comfort_c": self.band_c, "initial_c": self.initial_c[0], "cop": 3}
        if self.min_kw:
            keys |= {"min_kw": self.min_kw * scale, "initial_on": self.was_on, "initial_for_h": self.held * self.hours}
            keys |= {"min_off_h": self.least[0] * self.hours, "min_on_h": self.least[1] * self.hours}
        return keys | {"discomfort_per_c_h": self.price and self.price * money}

    def is_allowed(self, pattern):
        runs = [(on, len(list(run))) for on, run in itertools.groupby([self.was_on] * self.held + list(pattern))]
        return all(length >= self.least[int(on)] for on, length in runs[:-1])

    def temperature_c(self, p_kw, lift=np.asarray):
        before, first = [lift(own_c) for own_c in self.initial_c], []
        for step in range(STEPS):
            after = [
                sum(share * own for share, own in zip(row, before, strict=True)) + lift(push) + rise * p_kw[:, step]
                for row, push, rise in zip(self.kept, self.push_c[step], self.c_per_kw, strict=True)
            ]
            before = [own[0] for own in after]
            first.append(after[0])
        return np.stack(first, axis=1)

    def model(self, milp, shape):
        p_kw, on = milp.variable(shape, 0, self.max_kw), milp.variable((STEPS,), 0, 1, integer=True)
        milp.at_most_zero(self.min_kw * on - p_kw, p_kw - self.max_kw * on)
        for pattern in map(np.array, itertools.product((0, 1), repeat=STEPS)):
            if not self.is_allowed(pattern):
                milp.at_most_zero((2 * pattern - 1) @ on - constant(pattern.sum() - 1))
        under, over = milp.variable((2, STEPS), 0, np.inf if self.price else 0)
        temperature, (lower_c, upper_c) = self.temperature_c(p_kw, constant), self.band_c
        milp.at_most_zero(constant(lower_c) - temperature - under, temperature - constant(upper_c) - over)
        milp.cost += weighted(self.hours * (self.price or 0), under + over)
        return p_kw

    def play(self, p_kw, policy):
        temperature, (lower_c, upper_c) = self.temperature_c(p_kw), self.band_c
        outside_c = np.clip([lower_c - temperature, temperature - upper_c], 0, None).max(axis=1)
        on = p_kw[0] > self.min_kw / 2 if self.min_kw else np.ones(STEPS)
        excess = np.maximum(self.min_kw * on - p_kw, p_kw - self.max_kw * on).max() / self.max_kw
        excess = excess if self.is_allowed(on) else 1.0
        if self.price:
            return excess, self.hours * self.price * outside_c.sum()
        return max(excess, outside_c.max() / upper_c), 0.0


class Tank(Heated):
    band_c = (45.0, 70.0)

    def __init__(self, rng, hours):
        self.volume_l, self.loss, self.draw_kw = rng.uniform(6e4, 1e5), rng.choice([0, 2.0]), rng.uniform(0, 700, STEPS)
        self.initial_c, capacity = rng.uniform(47, 56, 1), self.volume_l * 4.186 / 3600
        pushes = (20 * self.loss - self.draw_kw)[:, None] / capacity
        super().__init__(rng, hours, np.array([[-self.loss / capacity]]), pushes, [3 / capacity], self.initial_c[0])

    def declare(self, scale, money, **keys):
        sizes = {"volume_l": self.volume_l * scale, "loss_kw_per_c": self.loss * scale, "draw_kw": self.draw_kw * scale}
        return fw.Tank(**self.shared_keys(scale, money), **sizes, **keys)


class House(Heated):
    """Its air reaches the outdoors only through its wall."""

    band_c = (20.0, 26.0)

    def __init__(self, rng, hours):
        self.capacities, self.share = rng.uniform([150, 300], [300, 900]), rng.choice([0, 0.4])
        self.inner, self.outer = rng.uniform([60, 30], [150, 80])
        self.initial_c, self.outdoor_c = rng.uniform([20.5, 16], [22, 19]), rng.uniform(0, 10, STEPS)
        rates = np.array([[-self.inner, self.inner], [self.inner, -self.inner - self.outer]]) / self.capacities[:, None]
        pushes = np.outer(self.outdoor_c, [0, self.outer] / self.capacities)
        super().__init__(rng, hours, rates, pushes, 3 * np.array([1 - self.share, self.share]) / self.capacities, 20)

    def declare(self, scale, money, **keys):
        wall = fw.Node(
            capacity_kwh_per_c=self.capacities[1] * scale,
            resistance_c_per_kw=1 / (self.outer * scale),
            links_c_per_kw={"main": 1 / (self.inner * scale)},
            initial_c=self.initial_c[1],
            heat_share=self.share,
        )
        keys |= {"capacity_kwh_per_c": self.capacities[0] * scale, "outdoor_c": self.outdoor_c, "nodes": {"wall": wall}}
        return fw.Building(mode="heating", **self.shared_keys(scale, money), **keys)
