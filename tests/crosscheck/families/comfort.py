"""A building whose weather and gains err, apart or together, with hard or soft comfort, against fresh draws."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.stats import norm

import flexwright as fw
from crosscheck.devices import STEPS, Building
from crosscheck.site import Site
from crosscheck.trial import ROW_TOLERANCE, Truth

_FRESH = 40_000


def check(trial):
    site, rng = Site(trial, [Building]), trial.rng
    building, is_sampled = site.devices[0], trial.happens(0.5)
    outdoor_std_c, gains_std_kw = rng.uniform(0.5, 2), rng.uniform(20, 60)
    together = trial.choose(0.0, 0.7, 1.0) * is_sampled
    epsilon, scope = trial.choose(0.05, 0.1), trial.choose("individual", "joint", "horizon")

    def draw(count):
        first, second = rng.normal(size=(2, count, STEPS))
        return outdoor_std_c * first, gains_std_kw * (together * first + np.sqrt(1 - together**2) * second)

    errors = {"outdoor_error_c": {"std": outdoor_std_c}, "gains_error_kw": {"std": gains_std_kw * site.scale}}
    if is_sampled:
        outdoor_c, gains_kw = draw(1500)
        table = pd.DataFrame(np.ndindex(outdoor_c.shape), columns=["draw", "step"])
        table = table.assign(outdoor_error_c=outdoor_c.ravel(), gains_error_kw=gains_kw.ravel() * site.scale)
        table = table.iloc[trial.variant.order(len(table))]
        errors = {name: {"samples": table} for name in errors}
    outdoor_c, gains_kw = draw(_FRESH)
    drift_c = lfilter([1 - building.decay], [1, -building.decay], outdoor_c + building.resistance * gains_kw)

    method = trial.choose("auto", "auto", "gaussian", "moment", "box")
    risk = fw.Risk(epsilon, scope=scope, method=method, tune=trial.happens(0.4))
    keys = {name: fw.ForecastError(**source) for name, source in errors.items()}
    trial.remarks.append(f"{risk!r}, sampled {is_sampled}, correlation {together}, discomfort {building.price}")
    result = trial.solve(site.declare(device_keys=keys, risk=risk))
    plan = None if result.objective is None else site.plan_of(result.schedule)
    if plan:
        breach = site.play(plan)[0].max()
        trial.expect(breach <= ROW_TOLERANCE, "broken constraint", f"the building, by {breach:.3g}")
        actual_c = building.temperature_c(plan.p_kw[0]) + drift_c
        broken = np.stack([actual_c < building.lower_c - 1e-4, actual_c > building.upper_c + 1e-4], axis=-1)
        trial.judge_certificates(result.verification.certificates, broken, scope)
    if building.price:
        trial.expect(result.status != "infeasible", "false infeasible", "soft comfort always has a schedule")
        return
    cost = plan and site.bill(plan, False)
    if plan:
        trial.expect_cost("wrong objective", result.objective, cost, site.span)

    # The witness shares 60 % of the risk among the limits that count together.
    limits = {"individual": 1, "joint": 2, "horizon": 2 * STEPS}[scope]
    margin_c = norm.isf(0.6 * epsilon / limits) * drift_c.std(axis=0)
    building.lower_c, building.upper_c = building.lower_c + margin_c, building.upper_c - margin_c
    trial.judge(result, Truth(site.best(False), site.span), cost)
