"""What must be true of a site's schedule, its verification and its saving."""

from crosscheck.devices import Building
from crosscheck.trial import ROW_TOLERANCE, Truth, claims_the_optimum


def check_site(site, *, model="lindistflow", repair=True, **options):
    """Solve a site that has no errors, and judge all that the result says."""
    trial, problem = site.trial, site.declare(model)
    trial.remarks.append(describe(site, model))
    result = trial.solve(problem, repair=repair, **options)
    plan = None if result.objective is None else site.plan_of(result.schedule)
    is_linear = site.feeder is None or (model == "lindistflow" and not repair)

    if is_linear:
        cost = None
        if plan:
            worst = max(site.excess(plan.p_kw, False).max(), site.band_excess(plan, False))
            trial.expect(worst <= ROW_TOLERANCE, "broken constraint", f"a limit of the linear model, by {worst:.3g}")
            cost = site.bill(plan, False, result.variables.get("peak_kw"))
            trial.expect_cost("wrong objective", result.objective, cost, site.span)
        trial.judge(result, Truth(site.best(False), site.span), cost, is_modelled=True)
    else:
        # With no negative price and no regulation, nothing rewards losses, and a local optimum is the best.
        is_convex = model == "ac" and site.shape[0] == 1 and min(site.buy.min(), site.sell.min()) >= 0
        is_convex &= bool((site.sell <= site.buy).all())
        trial.judge(result, Truth(site.best(True), site.span), plan and site.bill(plan, True), is_modelled=is_convex)
    if plan is None:
        return
    if site.feeder and (claims_the_optimum(result) or (model == "ac" and result.status == "optimal")):
        worst, kind = site.excess(plan.p_kw, True).max(), "optimal only for a model"
        trial.expect(worst <= ROW_TOLERANCE, kind, f"AC power flow breaks a limit by {worst:.3g}")
        trial.expect_cost(kind, result.objective, site.bill(plan, True), site.span)
    check_verification(site, problem, result, plan)
    check_saving(site, result, plan)


def describe(site, model):
    own = ("contract_kw", "cap_kw", "peak_price", "wear_price", "square_price", "loss_price")
    parts = [type(device).__name__ for device in site.devices] + [key for key in own if getattr(site, key)]
    parts += ["soft comfort" for device in site.devices if isinstance(device, Building) and device.price]
    return ", ".join(parts + [model] * bool(site.feeder) + ["regulation"] * (site.shape[0] > 1))


def check_verification(site, problem, result, plan):
    trial, own = site.trial, result.verification
    breaches = site.play(plan)[0]
    trial.expect(breaches.max() <= ROW_TOLERANCE, "broken constraint", f"d{breaches.argmax()} by {breaches.max():.3g}")
    worst, again = site.excess(plan.p_kw, True).max(), problem.verify(result.schedule)
    for source, verification in (("solve", own), ("verify", again)):
        if verification.secure:
            trial.expect(worst <= ROW_TOLERANCE, "false secure", f"{source} misses a breach of {worst:.3g}")
        if verification.cost is not None:
            trial.expect_cost(f"wrong cost in {source}", verification.cost, site.bill(plan, True), site.span)
    if not own.certificates:  # `verify` draws afresh, so under risk the two may differ
        same = (own.secure is False) == (again.secure is False)
        trial.expect(same, "verify disagrees", f"solve says {own.summary!r}, and verify {again.summary!r}")
        is_clear = max(worst, breaches.max()) <= 1e-12 and site.band_excess(plan, True) <= 0
        trial.expect(not (is_clear and own.secure is False), "false alarm", own.summary)

    if site.contract_kw is not None and not own.certificates:  # plain control often breaks the contract
        plain, schedule = site.plain(), result.schedule.query("quantity in ('p_kw', 'q_kvar')").copy()
        for at, p_kw in enumerate(plain.p_kw):
            rows = (schedule.device == f"d{at}") & (schedule.quantity == "p_kw")
            schedule.loc[rows, "value"] = p_kw[0, schedule.step[rows]] * site.scale
        if (worst := site.excess(plain.p_kw, True).max()) > 1e-3:
            is_missed = problem.verify(schedule).secure
            trial.expect(not is_missed, "false secure", f"verify misses a breach of {worst:.3g} under plain control")


def check_saving(site, result, plan):
    plain = site.plain()
    if result.plain_control:
        found = result.plain_control["saving"] / site.trial.variant.cost_unit
        true = site.bill(plain, True) - site.bill(plan, True, None if site.feeder else result.variables.get("peak_kw"))
        agrees = abs(found - true) <= site.trial.tolerance(site.span + abs(true))
        site.trial.expect(agrees, "wrong saving", f"reported as {found:.9g}, and truly {true:.9g}")
