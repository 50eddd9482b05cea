"""Radial and meshed feeders with inverters, held voltages and a moving slack, against pandapower and SLSQP."""

import numpy as np

from crosscheck.devices import STEPS
from crosscheck.dispatch import Dispatch
from crosscheck.nlp import Nlp
from crosscheck.trial import ROW_TOLERANCE, Truth

_NUDGE_KW = 2.0
_PRICE_TOLERANCE = 0.01  # of the highest price, at the bus or in the tariff


def check(trial):
    dispatch = Dispatch(trial)
    trial.remarks.append(str(dispatch))
    problem, nlp = dispatch.declare(), Nlp(dispatch)
    result, optimum, best = trial.solve(problem), nlp.solve(), np.inf
    if optimum is not None:
        _, worst, bill = dispatch.play(optimum.plan)
        best = bill if worst <= 1e-9 else np.inf
    truth = Truth(best, dispatch.span)
    if result.objective is None:
        trial.judge(result, truth)
        return

    flow, worst, bill = dispatch.play(dispatch.plan_of(result.schedule))
    trial.remarks.append(f"The schedule costs {bill:.9g}, and the NLP's {best:.9g}")
    has_positive_prices = dispatch.sell.min() > 0  # else losses earn money, and there are many local optima
    trial.judge(result, truth, bill, is_modelled=has_positive_prices)
    trial.expect(worst <= ROW_TOLERANCE, "broken constraint", f"pandapower finds a breach of {worst:.3g}")
    trial.expect_cost("wrong objective", result.objective, bill, truth.span)
    for source, verification in (("solve", result.verification), ("verify", problem.verify(result.schedule))):
        trial.expect(verification.secure or worst > 1e-9, "false alarm", f"{source} says {verification.summary!r}")
        trial.expect_cost(f"wrong cost in {source}", verification.cost, bill, truth.span)
    check_flow(dispatch, result, flow)
    is_same_optimum = result.status == "optimal" and abs(bill - best) <= trial.tolerance(truth.span)
    if is_same_optimum and has_positive_prices and trial.happens(0.5):
        check_price(dispatch, result, nlp, optimum)


def check_flow(dispatch, result, flow):
    mesh, is_rated = dispatch.mesh, np.isfinite(dispatch.mesh.rating_ka)
    loadings = result.loadings.rename(columns=lambda line: "-".join(sorted(line.split("-"))))[mesh.line_names()]
    pairs = {
        "voltages": (result.voltages_pu[mesh.names], flow.voltage_pu, 1e-7),
        "loadings": (loadings, np.where(is_rated, flow.current_ka / mesh.rating_ka, np.nan), 1e-5),
        "losses": (result.losses_kw.squeeze() / dispatch.scale, flow.loss_kw, 1e-3),
        "substation power": (result.substation_kw.squeeze() / dispatch.scale, flow.substation_kw, 1e-3),
    }
    for name, (reported, true, tolerance) in pairs.items():
        agrees = np.allclose(reported, true, rtol=0, atol=tolerance, equal_nan=True)
        dispatch.trial.expect(agrees, f"wrong {name}", f"off by {np.nanmax(abs(reported - true)):.3g}")


def check_price(dispatch, result, nlp, optimum):
    """At one step and bus, the price lies between what a little less load saves and what a little more costs."""
    trial, extra_kw = dispatch.trial, np.zeros((STEPS, dispatch.mesh.size))
    step, bus = trial.rng.integers(extra_kw.shape)
    extra_kw[step, bus] = _NUDGE_KW
    less, more = (nlp.solve(optimum.point, sign * extra_kw) for sign in (-1, 1))
    if less is None or more is None or nlp.is_exclusive:  # prices then depend on the directions that are held
        return
    if result.prices_per_kwh is None:
        trial.expect(False, "no prices", "the result is optimal, and has none")
        return
    slopes = np.diff([less.cost, optimum.cost, more.cost]) / (_NUDGE_KW * dispatch.hours)
    price = result.prices_per_kwh.loc[step, dispatch.mesh.names[bus]] * dispatch.scale / trial.variant.cost_unit
    slack = _PRICE_TOLERANCE * max(abs(slopes).max(), dispatch.buy.max())
    agrees = slopes.min() - slack <= price <= slopes.max() + slack
    trial.expect(agrees, "wrong price", f"{price:.6g} at step {step} and n{bus}, where differences give {slopes}")
    trial.counts["priced"] = 1
