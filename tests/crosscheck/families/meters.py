"""A load and a detailed battery behind a connection, with a demand charge, sustained regulation, risk or a feeder.

The witness is written for SciPy with every call spelled out. The product's schedule is simulated.
"""

from dataclasses import replace

import numpy as np
from scipy.stats import norm

import flexwright as fw
from crosscheck.milp import Milp, constant, weighted
from crosscheck.radial import Radial
from crosscheck.trial import Truth

STEPS, STEP_H, EPSILON = 4, 0.5, 0.1
SCENARIOS = ("baseline", "upper", "lower")
_SLACK_KW = 0.05


class Meter:
    def __init__(self, trial):
        rng = trial.rng
        self.radial = Radial(rng, STEPS) if trial.happens(0.4) else None
        if self.radial:
            self.radial.voltage_pu, self.radial.rating_kva = (0.5, 1.5), None
        self.sustain = trial.choose(0, 1, 2, 3)  # 0 for no regulation
        self.scenarios = 3 if self.sustain else 1
        self.std = trial.choose(0.0, 0.0, 0.1)
        self.load_kw, self.price = rng.uniform(20, 100, STEPS), rng.uniform(0.05, 0.4, STEPS)
        self.reward, self.demand = rng.uniform(0.02, 0.2), trial.choose(0.0, 0.3)
        self.battery = {
            "capacity_kwh": 60.0,
            "min_kwh": rng.uniform(0, 15),
            "initial_kwh": rng.uniform(20, 50),
            "final_kwh": rng.uniform(15, 30),
            "max_charge_kw": rng.uniform(20, 60),
            "max_discharge_kw": rng.uniform(20, 60),
            "efficiency": trial.choose(1.0, 0.9),
            "self_discharge_per_h": trial.choose(0.0, 0.05),
            "wear_per_kwh": rng.uniform(0, 0.05),
            "final_value_per_kwh": rng.uniform(0, 0.3),
        }
        idle_kw = self.substation_kw(np.zeros(STEPS))
        self.beside_kw = idle_kw - self.load_kw  # the feeder's own loads and losses
        self.import_kw, self.so_far_kw = idle_kw.max() + rng.uniform(-5, 40), idle_kw.mean()
        self.margin_kw = norm.ppf(1 - EPSILON) * self.std * self.load_kw

    def substation_kw(self, battery_kw):
        if self.radial is None:
            return self.load_kw + battery_kw
        return self.radial.ac(-np.multiply.outer(self.load_kw + battery_kw, np.eye(self.radial.size)[0])).substation_kw

    def declare(self, trial):
        problem = fw.Problem(
            fw.Horizon(steps=STEPS, step="30min"),
            feeder=self.radial and self.radial.declare(trial, 1.0, trial.choose("ac", "lindistflow")),
            tariff=fw.Tariff(
                buy_per_kwh=self.price,
                sell_per_kwh=self.price,
                demand_per_kw=self.demand,
                peak_so_far_kw=self.so_far_kw,
            ),
            connection=fw.Connection(import_kw=self.import_kw),
            regulation=fw.Regulation(up_per_kw_h=self.reward, down_per_kw_h=self.reward, sustain_steps=self.sustain)
            if self.sustain
            else None,
            risk=fw.Risk(EPSILON, scope="individual", method="gaussian") if self.std else None,
        )
        errors = fw.ForecastError(std=self.std) if self.std else None
        problem.add("home", fw.Load(bus="n1", p_kw=self.load_kw, forecast_error=errors))
        problem.add("store", fw.Battery(bus="n1", **self.battery))
        return problem

    def energies(self, stored_kw, initial):
        """The baseline's last energy, and every energy that the baseline or any call reaches."""
        kept, baseline, reached = (1 - self.battery["self_discharge_per_h"]) ** STEP_H, initial, []
        for first in range(STEPS):
            for scenario in range(1, self.scenarios):
                energy = baseline
                for step in range(first, min(first + self.sustain, STEPS)):
                    reached.append(energy := kept * energy + STEP_H * stored_kw[scenario, step])
            reached.append(baseline := kept * baseline + STEP_H * stored_kw[0, first])
        return baseline, np.array(reached)

    def witness_kw(self):
        """The battery's best power with the losses held; on a feeder it leaves room for their change."""
        own, milp, shape = self.battery, Milp(), (self.scenarios, STEPS)
        charge, discharge = (milp.variable(shape, 0, own[key]) for key in ("max_charge_kw", "max_discharge_kw"))
        is_charging, peak = milp.variable(shape, 0, 1, True), milp.variable((1,), self.so_far_kw)
        last, reached = self.energies(
            own["efficiency"] * charge - discharge / own["efficiency"], constant(own["initial_kwh"])
        )
        drawn = charge - discharge + constant(self.load_kw + self.beside_kw)
        at_risk = drawn + constant(self.margin_kw)
        milp.at_most_zero(charge - 60 * is_charging, discharge - 60 * (constant(1.0) - is_charging))
        milp.at_most_zero(constant(own["min_kwh"]) - reached, reached - constant(own["capacity_kwh"]))
        milp.at_most_zero(constant(own["final_kwh"]) - last, at_risk[0] - peak)
        milp.at_most_zero(at_risk - constant(self.import_kw - 5 * bool(self.radial)))
        milp.cost = weighted(STEP_H * self.price, drawn[0]) + self.demand * peak[0] - own["final_value_per_kwh"] * last
        milp.cost += STEP_H * own["wear_per_kwh"] * discharge[0].sum(axis=0)
        if self.sustain:
            milp.at_most_zero(drawn[0] - drawn[1], drawn[2] - drawn[0])
            milp.cost -= STEP_H * self.reward * (drawn[1] - drawn[2]).sum(axis=0)
        return None if (point := milp.solve()) is None else (charge - discharge) @ point

    def simulated(self, p_kw):
        """The cost, and the worst breach in kW or kWh."""
        own, drawn_kw = self.battery, self.substation_kw(p_kw)
        last, reached = self.energies(
            np.minimum(p_kw * own["efficiency"], p_kw / own["efficiency"]), own["initial_kwh"]
        )
        cost = STEP_H * (self.price @ drawn_kw[0] + own["wear_per_kwh"] * (-p_kw[0]).clip(0).sum())
        cost += self.demand * max((drawn_kw[0] + self.margin_kw).max() - self.so_far_kw, 0)
        cost -= own["final_value_per_kwh"] * (last - own["initial_kwh"])
        if self.sustain:
            cost -= STEP_H * self.reward * (drawn_kw[1] - drawn_kw[2]).sum()
        excesses = [own["min_kwh"] - reached, reached - own["capacity_kwh"], own["final_kwh"] - last]
        excesses += [p_kw - own["max_charge_kw"], -p_kw - own["max_discharge_kw"]]
        return cost, max(map(np.max, [*excesses, drawn_kw + self.margin_kw - self.import_kw]))


def check(trial):
    trial.variant = replace(trial.variant, cost_unit=1.0, offset=0.0)  # the costs are all the product's own
    meter = Meter(trial)
    problem, witness_kw = meter.declare(trial), meter.witness_kw()
    best, worst = (np.inf, 0) if witness_kw is None else meter.simulated(witness_kw)
    truth, result = Truth(best if worst < 1e-5 else np.inf, 50.0), trial.solve(problem)
    if result.objective is None:
        trial.judge(result, truth)
        return
    rows = result.schedule.query("device == 'store' and quantity == 'p_kw'")
    p_kw = rows.pivot_table("value", "scenario", "step").loc[list(SCENARIOS[: meter.scenarios])].to_numpy()
    cost, worst = meter.simulated(p_kw)
    trial.judge(result, truth, cost, is_modelled=meter.radial is None)
    if result.verification.secure is False:
        return
    has_drawn_margins = bool(meter.radial and meter.std)
    allowed = 0.2 * meter.margin_kw.max() if has_drawn_margins else _SLACK_KW
    trial.expect(worst <= allowed, "broken constraint", f"a simulation finds a breach of {worst:.3g}")
    if not has_drawn_margins:
        stated = result.verification.cost if meter.radial else result.objective
        trial.expect(
            abs(stated - cost) <= trial.tolerance(50.0 + abs(cost)), "wrong objective", f"{stated}, not {cost}"
        )
    verification = problem.verify(result.schedule)
    trial.expect(not verification.breaches, "false alarm", verification.summary)
