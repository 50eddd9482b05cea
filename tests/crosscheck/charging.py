"""A car and an appliance, each written three times as in `devices`."""

import itertools

import numpy as np
import pandas as pd

import flexwright as fw
from crosscheck.devices import STEPS, Device
from crosscheck.milp import constant


def clock(hours):
    minutes = round(60 * hours) % (24 * 60)
    return f"{minutes // 60:02}:{minutes % 60:02}"


class Car(Device):
    """It may come before the horizon, leave after it, and feed back."""

    def __init__(self, rng, hours):
        self.hours, self.max_kw = hours, rng.uniform(100, 400)
        self.discharge_kw, self.efficiency = rng.choice([0, 100]), rng.choice([1.0, 0.9])
        self.came, self.left = rng.integers(-5, 12) / 10, rng.integers(18, 40) / 10  # in steps
        self.energy_kwh = rng.uniform(0.1, 0.9) * self.max_kw * hours * (self.left - self.came)
        self.arrival_kwh, self.capacity_kwh = 30.0, 30 + self.energy_kwh * rng.uniform(1, 1.3)
        ends = np.arange(1, STEPS + 1)
        self.share = (np.minimum(ends, self.left) - np.maximum(ends - 1, self.came)).clip(0)
        self.before_kwh = self.energy_kwh * max(-self.came, 0) / (self.left - self.came)
        # What it must and may have taken after each step, to be served in the end.
        later = (self.left - np.maximum(ends, self.came)).clip(0)
        within = self.share.sum() - self.share.cumsum()
        self.least_kwh = np.maximum(self.energy_kwh - self.max_kw * hours * later, -30 / self.efficiency)
        returnable_kwh = self.discharge_kw * hours * within / self.efficiency**2
        self.most_kwh = np.minimum(self.energy_kwh + returnable_kwh, (self.capacity_kwh - 30) / self.efficiency)
        at_once_kwh = np.minimum(self.max_kw * hours * self.share.cumsum(), self.energy_kwh - self.before_kwh)
        self.plain_kw = np.diff(at_once_kwh, prepend=0) / hours

    def declare(self, scale, money, **keys):
        times = {"arrival": [clock(self.came * self.hours)], "departure": [clock(self.left * self.hours)]}
        sizes = {key: getattr(self, key) * scale for key in ("max_kw", "discharge_kw", "capacity_kwh", "arrival_kwh")}
        sessions = pd.DataFrame(times | {"energy_kwh": self.energy_kwh * scale})
        return fw.Ev(sessions=sessions, efficiency=self.efficiency, **sizes | keys)

    def model(self, milp, shape):
        charge, discharge = (milp.variable(shape, 0, kw * self.share) for kw in (self.max_kw, self.discharge_kw))
        charging = milp.variable(shape, 0, 1, integer=True)
        milp.at_most_zero(charge - self.max_kw * charging, discharge - self.discharge_kw * (constant(1) - charging))
        gained = self.hours * (charge - discharge / self.efficiency**2)
        taken = constant(self.before_kwh) + gained[0].cumsum(axis=0) - gained[0] + gained
        milp.at_most_zero(constant(self.least_kwh) - taken, taken - constant(self.most_kwh))
        return charge - discharge

    def play(self, p_kw, policy):
        gained = self.hours * np.where(p_kw > 0, p_kw, p_kw / self.efficiency**2)
        taken = self.before_kwh + gained[0].cumsum() - gained[0] + gained
        excess_kwh = np.maximum(self.least_kwh - taken, taken - self.most_kwh).max()
        excess_kw = np.maximum(p_kw - self.max_kw * self.share, -p_kw - self.discharge_kw * self.share).max()
        return max(excess_kwh / self.capacity_kwh, excess_kw / self.max_kw), 0.0


class Appliance(Device):
    def __init__(self, rng, hours):
        self.hours, self.interruptible = hours, bool(rng.integers(2))
        self.profile_kw = rng.uniform(50, 300, rng.integers(1, 3))
        choices = itertools.combinations(range(STEPS), len(self.profile_kw))
        steps = [at for at in choices if self.interruptible or at[-1] - at[0] < len(at)]
        self.runs_kw = np.array([self.profile_kw @ np.eye(STEPS)[list(at)] for at in steps])
        self.plain_kw = self.runs_kw[0]

    def declare(self, scale, money, **keys):
        window, profile_kw = ("00:00", clock(STEPS * self.hours)), list(scale * self.profile_kw)
        return fw.Appliance(window=window, profile_kw=profile_kw, interruptible=self.interruptible, **keys)

    def model(self, milp, shape):
        chosen = milp.variable((len(self.runs_kw),), 0, 1, integer=True)
        milp.at_most_zero(chosen.sum(axis=0) - constant(1), constant(1) - chosen.sum(axis=0))
        return np.array([self.runs_kw.T @ chosen] * shape[0])

    def play(self, p_kw, policy):
        return min(abs(p_kw - run_kw).max() for run_kw in self.runs_kw) / self.profile_kw.max(), 0.0
