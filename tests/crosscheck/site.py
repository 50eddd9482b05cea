"""Devices, prices and the user's own limits and costs, on one bus or on a feeder; and the oracle's plans for them.

Powers are arrays `(..., devices, scenarios, steps)`. `ac` says whether a feeder follows AC power flow or LinDistFlow.
"""

import contextlib
from typing import NamedTuple

import numpy as np

import flexwright as fw
from crosscheck.devices import STEPS, Battery, Ensemble
from crosscheck.milp import Milp, constant, weighted
from crosscheck.radial import Flow, Radial

_SIZE_KW = 1000.0  # of the terms in a limit on power
SIDES, _ROUNDS = 96, 6


class Plan(NamedTuple):
    p_kw: np.ndarray
    policies: list  # one for each device; None but for a steered ensemble


class Site:
    def __init__(self, trial, kinds, *, on_feeder=False, regulated=False):
        rng = trial.rng
        self.trial, self.hours = trial, trial.choose(1.0, 0.5)
        self.buy = rng.uniform(-0.1 if trial.happens(0.25) else 0.03, 0.4, STEPS)
        self.sell = trial.choose(self.buy, self.buy, self.buy - 0.03, np.zeros(STEPS), self.buy + 0.02)
        self.up, self.down = rng.uniform(0, 0.06, (2, STEPS)) * regulated
        self.shape = (3 if regulated else 1, STEPS)  # baseline, upper and lower
        self.devices = [
            Ensemble(rng, self.hours, self.buy) if kind is Ensemble else kind(rng, self.hours) for kind in kinds
        ]
        self.feeder = Radial(rng, STEPS) if on_feeder else None
        self.buses = rng.integers(self.feeder.size if on_feeder else 1, size=len(kinds))
        self.loss_price = 0.05 * (on_feeder and trial.happens(0.2))
        self.contract_kw = self.cap_kw = None  # the user's limits, on the substation and on the last device
        self.peak_price = self.wear_price = self.square_price = 0.0  # the user's costs; the last two on device 0
        self.scale = float(np.clip(trial.variant.unit, 1e-3, 1e3))

    def add_own_limits(self):
        trial, plain = self.trial, self.plain()
        if trial.happens(0.5):
            self.contract_kw = self.flow(plain.p_kw, True).substation_kw[0].max() + trial.rng.uniform(-100, 150)
        if trial.happens(0.4):
            self.cap_kw = max(plain.p_kw[-1].max(), 150) * trial.rng.uniform(0.7, 1.1)

    def add_own_costs(self):
        self.peak_price, self.wear_price, self.square_price = (
            most * self.trial.rng.uniform(0.2, 1) * self.trial.happens(0.3) for most in (0.5, 0.1, 5e-4)
        )

    def declare(self, model="lindistflow", device_keys=None, **sections):
        variant, scale = self.trial.variant, self.scale
        price = variant.cost_unit / scale
        if self.shape[0] > 1:
            sections["regulation"] = fw.Regulation(up_per_kw_h=self.up * price, down_per_kw_h=self.down * price)
        problem = fw.Problem(
            fw.Horizon(steps=STEPS, step=f"{60 * self.hours:.0f}min"),
            feeder=self.feeder and self.feeder.declare(self.trial, scale, model),
            tariff=fw.Tariff(
                buy_per_kwh=self.buy * price, sell_per_kwh=self.sell * price, loss_per_kwh=self.loss_price * price
            ),
            **sections,
        )
        p_kw, declared = {}, {}
        for at, device in variant.shuffled(list(enumerate(self.devices))):
            keys = dict(device_keys or {}, **({"bus": f"n{self.buses[at] + 1}"} if self.feeder else {}))
            is_loose = isinstance(device, Battery) and variant.looseness > 1 and self.shape[0] == 1
            if is_loose:
                keys["max_kw"] = device.max_kw * variant.looseness
            declared[f"d{at}"] = device.declare(scale, variant.cost_unit, **keys)
            p_kw[at] = problem.add(f"d{at}", declared[f"d{at}"]).p_kw / scale
            if is_loose:
                problem.require(f"rating{at}", fw.between(-device.max_kw, p_kw[at], device.max_kw))
        self._declare_own(problem, p_kw[0], p_kw[len(p_kw) - 1])
        if (rng := self.trial.rng.spawn(1)[0]).random() < 0.3:
            self._solve_with_other_data(problem, declared, self.buy * price, rng)
        return problem

    def _solve_with_other_data(self, problem, declared, buy, rng):
        """And then put the true data back, so that the solve which is judged starts from an earlier one."""
        true = {"tariff.buy_per_kwh": buy}
        for name, device in declared.items() if rng.random() < 0.5 else ():
            keys = {"initial_kwh", "forecast_kw", "outdoor_c", "cost_per_kwh"} & device.model_fields_set
            true |= {f"{name}.{key}": getattr(device, key) for key in sorted(keys)}
        problem.update({key: values * rng.uniform(0.5, 1, np.shape(values)) for key, values in true.items()})
        with contextlib.suppress(fw.FlexwrightError):
            problem.solve(self.trial.backend, time_limit_s=2)
        problem.update(true)

    def _declare_own(self, problem, first_kw, last_kw):
        variant, costs = self.trial.variant, []
        if self.contract_kw is not None:
            excess_kw = problem.substation.p_kw / self.scale - self.contract_kw
            problem.require("contract", excess_kw * variant.row_unit <= 0)
        if self.cap_kw is not None:
            problem.require("cap", (last_kw - self.cap_kw) * variant.row_unit <= 0)
        if self.peak_price:
            peak_kw = problem.variable("peak_kw", lower=0, upper=1e4 * variant.looseness)
            problem.require("peak", problem.substation.p_kw / self.scale <= peak_kw)
            costs.append(self.peak_price * peak_kw)
        if self.wear_price:
            costs.append(self.wear_price * fw.absolute(first_kw).sum())
        if self.square_price:
            costs.append(self.square_price * (first_kw**2).sum())
        if costs or variant.offset:
            problem.minimize(sum(costs) * variant.cost_unit + variant.offset)

    def read(self, schedule, at, quantity):
        """`(scenarios, steps)`, by the schedule's labels; zero if the device has no such quantity."""
        values = np.zeros(self.shape)
        for row in schedule[(schedule.device == f"d{at}") & (schedule.quantity == quantity)].itertuples():
            values[("baseline", "upper", "lower").index(row.scenario), row.step] = row.value
        return values

    def plan_of(self, schedule):
        policies = [None] * len(self.devices)
        for at, device in enumerate(self.devices):
            if isinstance(device, Ensemble):
                entries = [self.read(schedule, at, f"policy_{i}_{j}")[0] for i, j in np.ndindex(device.default.shape)]
                policies[at] = np.transpose(entries).reshape(device.policy.shape)
        return Plan(np.array([self.read(schedule, at, "p_kw") for at in range(len(policies))]) / self.scale, policies)

    def plain(self):
        p_kw = np.array([np.broadcast_to(device.plain_kw, self.shape) for device in self.devices])
        return Plan(p_kw, [None] * len(p_kw))

    def flow(self, p_kw, ac):
        kva_per_kw = np.array([device.sign * (1 + 1j * device.q_per_p) for device in self.devices])
        placed = kva_per_kw[:, None] * np.eye(self.feeder.size if self.feeder else 1)[self.buses]
        injection_kva = np.moveaxis(p_kw, -3, -1) @ placed
        if self.feeder is None:
            return Flow(-injection_kva[..., 0].real, np.zeros(injection_kva.shape[:-1]), None, None)
        return (self.feeder.ac if ac else self.feeder.lindistflow)(injection_kva)

    def excess(self, p_kw, ac, sides=None):
        """The relative breach of the feeder's and the user's limits, as `(..., steps, limits)`."""
        flow = self.flow(p_kw, ac)
        parts = [np.full((*p_kw.shape[:-3], STEPS, 1), -1.0)]
        if self.feeder:
            parts += list(np.moveaxis(self.feeder.excess(flow, sides), -3, 0))
        if self.contract_kw is not None:
            parts.append((flow.substation_kw[..., 0, :, None] - self.contract_kw) / _SIZE_KW)
        if self.cap_kw is not None:
            parts.append((p_kw[..., -1, 0, :, None] - self.cap_kw) / _SIZE_KW)
        return np.concatenate(parts, axis=-1)

    def bands_kw(self, substation_kw):
        """The regulation that is offered, upwards and downwards. With one scenario both are zero."""
        return substation_kw[0] - substation_kw[-1], substation_kw[len(substation_kw) // 2] - substation_kw[0]

    def band_excess(self, plan, ac):
        return -np.min(self.bands_kw(self.flow(plan.p_kw, ac).substation_kw)) / _SIZE_KW

    def play(self, plan):
        """Each device's worst breach and cost, as `(2, devices)`."""
        return np.transpose([device.play(*own) for device, *own in zip(self.devices, *plan, strict=True)])

    def bill(self, plan, ac, peak_kw=None):
        flow, first_kw = self.flow(plan.p_kw, ac), plan.p_kw[0, 0]
        drawn_kw, (up_kw, down_kw) = flow.substation_kw[0], self.bands_kw(flow.substation_kw)
        per_hour = np.where(drawn_kw > 0, self.buy, self.sell) * drawn_kw + self.loss_price * flow.loss_kw[0]
        per_hour -= self.up * up_kw + self.down * down_kw
        own = self.peak_price * (max(drawn_kw.max(), 0) if peak_kw is None else peak_kw)
        own += self.wear_price * abs(first_kw).sum() + self.square_price * first_kw @ first_kw
        return self.hours * per_hour.sum() + own + self.play(plan)[1].sum()

    @property
    def span(self):
        """About what the decisions can change: 300 kW of each device, at the prices."""
        return 300 * len(self.devices) * (self.hours * (abs(self.buy) + self.up + self.down).sum() + self.peak_price)

    def best(self, ac, margins=None, accept=None):
        """The least bill among the oracle's plans that keep every limit; inf if there is none.

        It solves on LinDistFlow, and under `ac` again and again with that model's last error added to each limit.
        `margins(p_kw)` adds more to them, and `accept(plan)` is one more test.
        """
        milp, best = Milp(), np.inf
        p_kw = np.array([device.model(milp, self.shape) for device in self.devices])
        substation_kw = self._linear(lambda p_kw: self.flow(p_kw, False).substation_kw, p_kw)
        lost_kw = milp.variable(self.shape)  # held at the losses of the last round
        lost_at = np.nonzero(lost_kw)[-1]
        self._price(milp, substation_kw + lost_kw, p_kw[0, 0])
        limits = self._linear(lambda p_kw: self.excess(p_kw, False, SIDES), p_kw)
        ac = ac and self.feeder is not None
        errors, losses_kw = np.zeros(limits.shape[:-1]), np.zeros(self.shape)
        for _ in range(_ROUNDS if ac or margins else 1):
            for column, loss_kw in zip(lost_at, losses_kw.ravel(), strict=True):
                milp.lower[column] = milp.upper[column] = loss_kw
            point = milp.solve(_SIZE_KW * (limits + constant(errors)).reshape(errors.size, -1))
            if point is None and (errors.any() or not ac):
                break
            if point is None:  # AC power flow may allow what the linear model does not
                errors -= 2e-3
                continue
            plan = Plan(p_kw @ point, [device.policy for device in self.devices])
            worst = max(self.play(plan)[0].max(), self.excess(plan.p_kw, ac).max(), self.band_excess(plan, ac))
            if worst <= 1e-9 and (accept is None or accept(plan)):
                before, best = best, min(best, self.bill(plan, ac))
                if before - best < 1e-5 * self.span:
                    break
            errors = self.excess(plan.p_kw, ac, SIDES) - limits @ point + 1e-6
            errors += margins(plan.p_kw) if margins else 0
            losses_kw = self.flow(plan.p_kw, ac).loss_kw * ac
        return best

    def _linear(self, function, p_kw):
        """An affine function of the powers as an expression, from its values at zero and at each unit vector."""
        shape, count = p_kw.shape[:-1], p_kw[..., 0].size
        level = function(np.zeros(shape))
        slopes = function(np.eye(count).reshape(count, *shape)) - level
        return constant(level) + np.tensordot(slopes, p_kw.reshape(count, -1), (0, 0))

    def _price(self, milp, substation_kw, first_kw):
        bought, sold = milp.variable((2, STEPS))
        buying = milp.variable((STEPS,), 0, 1, integer=self.sell > self.buy)
        balance = bought - sold - substation_kw[0]
        milp.at_most_zero(balance, -balance, bought - 5e3 * buying, sold - 5e3 * (constant(1) - buying))
        up_kw, down_kw = self.bands_kw(substation_kw)
        milp.at_most_zero(-up_kw, -down_kw)
        for price, amount in ((self.buy, bought), (-self.sell, sold), (-self.up, up_kw), (-self.down, down_kw)):
            milp.cost += weighted(self.hours * price, amount)
        peak, size, square = milp.variable(()), milp.variable((STEPS,)), milp.variable((STEPS,))
        milp.at_most_zero(substation_kw[0] - peak, first_kw - size, -first_kw - size)
        if self.square_price:
            milp.at_most_zero(*(2 * at * size - constant(at**2) - square for at in np.arange(0, 700, 5)))
        milp.cost += self.peak_price * peak + weighted(self.wear_price, size) + weighted(self.square_price, square)
