"""Backtests with perfect forecasts and windows to the horizon's end, with regulation, feeders and own limits."""

from crosscheck.devices import Battery, Building, Generator, Renewable
from crosscheck.schedules import describe
from crosscheck.site import Site
from crosscheck.trial import ROW_TOLERANCE, TIME_LIMIT_S, Truth


def check(trial):
    kinds = [trial.choose(Battery, Battery, Building, Renewable, Generator) for _ in range(trial.choose(1, 2, 3))]
    site = Site(trial, kinds, on_feeder=trial.happens(0.5), regulated=trial.happens(0.3))
    site.add_own_limits()
    site.add_own_costs()
    model, every = trial.choose("lindistflow", "ac", "ac"), trial.choose(1, 2)
    result = site.declare(model).backtest(every=every, backend=trial.backend, time_limit_s=TIME_LIMIT_S)
    trial.remarks += [f"{describe(site, model)}, every {every}", f"{result} with {result.backtest} and {result.notes}"]

    truth = Truth(site.best(True), site.span)
    if result.objective is None:
        trial.judge(result, truth)
        return
    trial.counts["witnessed"] = int(truth.best < float("inf"))
    plan = site.plan_of(result.schedule)
    cost = site.bill(plan, True, result.variables.get("peak_kw") if site.feeder is None else None)
    trial.expect_cost("wrong objective", result.objective, cost, site.span)
    _check_security(site, result.verification, plan)
    if _has_no_local_optima(site, model):  # the rest of a best plan is then the best plan for the rest
        is_best = cost <= truth.best + trial.tolerance(site.span)
        trial.expect(is_best, "dearer than one solve", f"rolling costs {cost:.9g}, and a witness {truth.best:.9g}")
        is_kept = result.verification.secure is not False or truth.best == float("inf")
        trial.expect(is_kept, "broken constraint", result.verification.summary)


def _check_security(site, verification, plan):
    worst = max(site.play(plan)[0].max(), site.excess(plan.p_kw, True).max())
    if verification.secure is not False:  # with no feeder, a schedule that keeps its limits gets None
        site.trial.expect(worst <= ROW_TOLERANCE, "false secure", f"the backtest misses a breach of {worst:.3g}")
    is_clear = worst <= 1e-12 and site.band_excess(plan, True) <= 0
    site.trial.expect(not (is_clear and verification.secure is False), "false alarm", verification.summary)


def _has_no_local_optima(site, model):
    """One bus is solved exactly. Under AC power flow the problem is convex if nothing rewards losses."""
    if site.feeder is None:
        return True
    return model == "ac" and site.shape[0] == 1 and site.sell.min() >= 0 and (site.sell <= site.buy).all()
