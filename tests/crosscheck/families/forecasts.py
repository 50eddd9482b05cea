"""Renewables that err, with generators that respond and the user's own limits, against fresh AC power flows."""

import numpy as np
import pandas as pd

import flexwright as fw
from crosscheck.devices import STEPS, Battery, Generator, Renewable
from crosscheck.schedules import check_verification, describe
from crosscheck.site import SIDES, Site
from crosscheck.trial import Truth, violation_rate

_FRESH, _FOR_WITNESS = 6000, 1000


def check(trial, others=None):
    others = others or trial.choose([], [Generator], [Generator], [Battery, Generator], [Renewable])
    site = Site(trial, [Renewable, *others], on_feeder=trial.happens(0.75))
    site.add_own_limits()
    plants = [at for at, device in enumerate(site.devices) if isinstance(device, Renewable)]
    std, is_sampled = trial.rng.uniform(0.05, 0.2), trial.happens(0.3)
    epsilon, scope = trial.choose(0.1, 0.2), trial.choose("individual", "joint", "joint", "horizon")
    method = trial.choose("auto", "auto", "auto", "gaussian", "moment", "box")

    def draw(count):
        """Relative errors, as `(draws, plants, steps)`. Samples are skewed, and partly shared by the plants."""
        if not is_sampled:
            return (std * trial.rng.normal(size=(count, len(plants), STEPS))).clip(-1)
        shocks = trial.rng.exponential(size=(count, len(plants) + 1, STEPS)) - 1
        return 0.7 * std * (shocks[:, :1] + shocks[:, 1:])

    errors = fw.ForecastError(std=std)
    if is_sampled:
        samples = draw(800)
        table = pd.DataFrame(np.ndindex(len(samples), STEPS), columns=["draw", "step"])
        table = table.assign(**{f"d{at}": samples[:, column].ravel() for column, at in enumerate(plants)})
        errors = fw.ForecastError(samples=table.iloc[trial.variant.order(len(table))])
    fresh = draw(_FRESH)

    def actual_kw(p_kw, errors, shares=0.0):
        """A plant's error shrinks with its output. Generators take their shares of the error in what is available."""
        available_kw = (errors * [site.devices[at].plain_kw for at in plants]).sum(axis=1)
        actual = p_kw - shares * available_kw[:, None, None]
        actual[:, plants] *= 1 + errors[:, :, None]
        return actual

    def margins(p_kw):
        """Linear, so they need the two ends of the errors only. They aim at a fraction of the risk."""
        ends = np.quantile(fresh, [epsilon / 8, 1 - epsilon / 8], axis=0)
        return site.excess(actual_kw(p_kw, ends), False, SIDES).max(axis=0) - site.excess(p_kw, False, SIDES)

    def is_safe(plan):
        broken = site.excess(actual_kw(plan.p_kw, fresh[:_FOR_WITNESS]), True) > 0
        return violation_rate(broken, scope) <= epsilon / 2

    risk = fw.Risk(epsilon, scope=scope, method=method, tune=trial.happens(0.5), draws=1000)
    model = trial.choose("ac", "ac", "lindistflow")
    problem = site.declare(model, forecast_error=errors, risk=risk)
    trial.remarks.append(f"{describe(site, model)}, {risk!r}, sampled {is_sampled}")
    result = trial.solve(problem)
    plan = None if result.objective is None else site.plan_of(result.schedule)
    truth = Truth(site.best(True, margins, is_safe), site.span)
    trial.judge(result, truth, plan and site.bill(plan, True))
    if plan is None:
        return
    check_verification(site, problem, result, plan)

    shares = np.array([site.read(result.schedule, at, "participation") for at in range(len(site.devices))])
    played_kw = actual_kw(plan.p_kw, fresh, shares)
    broken = [site.excess(played_kw, True) > 1e-6]
    for at, device in enumerate(site.devices):
        if isinstance(device, Generator):
            output_kw = played_kw[:, at, 0, :, None]
            broken += [output_kw < device.least_kw - 1e-3, output_kw > device.max_kw + 1e-3]
    trial.judge_certificates(result.verification.certificates, np.concatenate(broken, axis=-1), scope)
