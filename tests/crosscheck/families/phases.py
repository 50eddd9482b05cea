"""Unbalanced feeders with plants and generators on some of their phases, against OpenDSS and SLSQP."""

import importlib.util
from functools import cache

import numpy as np
from scipy.optimize import minimize

import flexwright as fw
from crosscheck.engine import Engine
from crosscheck.trial import ROW_TOLERANCE, Truth

IS_AVAILABLE = importlib.util.find_spec("opendssdirect") is not None
STEPS = 2
_KV = 4.16
_MARGIN = 1e-8  # kept from each limit, so that a solution is a witness
_PRICE_TOLERANCE = 0.01  # of the highest price
_DRAWS = 400


def draw_master(trial):
    """The script, and the phases of each bus."""
    rng, phases = trial.rng, {"n0": (1, 2, 3)}
    script = [f"New Circuit.drawn bus1=src basekv={_KV} pu={rng.uniform(1, 1.03)} mvasc3=300 mvasc1=320"]
    if trial.happens(0.3):
        for phase in (1, 2, 3):
            ends = f"buses=[src.{phase} n0.{phase}] kvs=[2.4 2.4] kvas=[3000 3000]"
            script.append(f"New Transformer.t{phase} phases=1 {ends} xhl=0.1")
            script.append(f"New RegControl.t{phase} transformer=t{phase} winding=2 vreg=122 band=2 ptratio=20 r=2 x=3")
    else:
        script.append("New Line.l0 bus1=src bus2=n0 length=0.2 r1=0.3 x1=0.4 r0=0.7 x0=1.2")
    for at in range(1, trial.choose(3, 4, 5)):
        parent = f"n{rng.integers(at)}"
        count = min(len(phases[parent]), 3 if at == 1 else trial.choose(1, 2, 3))
        own = phases[f"n{at}"] = tuple(sorted(rng.choice(phases[parent], count, replace=False).tolist()))
        nodes, length = ".".join(map(str, own)), rng.uniform(0.4, 1.2)
        ends = f"phases={count} bus1={parent}.{nodes} bus2=n{at}.{nodes}"
        script.append(f"New Line.l{at} {ends} length={length} r1=0.4 x1=0.4 r0=0.9 x0=1.2")
        for number, phase in enumerate(own):
            is_delta = count > 1 and trial.happens(0.3)
            place = f"{phase}.{own[number - 1]} conn=delta kv={_KV}" if is_delta else f"{phase} kv=2.4"
            power = f"kw={rng.uniform(10, 120)} pf=0.93 model={trial.choose(1, 2, 5)} vminpu=0.8 vmaxpu=1.2"
            script.append(f"New Load.n{at}_{phase} phases=1 bus1=n{at}.{place} {power}")
    return "\n".join([*script, f"Set voltagebases=[{_KV}]", "CalcVoltageBases"]), phases


class Drawn:
    """A device's decisions are its kW and its kvar. No step depends on another, so each has an optimum of its own."""

    def __init__(self, trial):
        rng, self.trial = trial.rng, trial
        self.master, phases = draw_master(trial)
        self.nodes = [f"{bus}.{phase}" for bus, own in phases.items() for phase in own]
        self.buses, places = [], []
        for bus in rng.choice(list(phases)[1:], trial.choose(1, 2, 3)):
            own = rng.permutation(phases[bus])[: trial.choose(1, 1, 2, 3)]
            is_bare = len(own) == len(phases[bus]) and trial.happens(0.5)
            self.buses.append(trial.choose(str.lower, str.upper)(bus if is_bare else ".".join([bus, *map(str, own)])))
            places.append([f"{bus}.{phase}" for phase in own])
        count, self.priced = len(places), trial.choose(*self.nodes)
        self.has_risk = trial.happens(0.2)
        self.is_plant = (rng.random(count) < 0.5) | (self.has_risk & (np.arange(count) == 0))
        self.most_kw, self.price = rng.uniform(200, 900, count), rng.uniform(0.05, 0.3, count) * ~self.is_plant
        self.most_kvar = rng.uniform(30, 150, count) * (rng.random(count) < 0.5) * ~self.is_plant
        self.buy, self.load_scale = rng.uniform(0.05, 0.4, STEPS), rng.uniform(0.4, 1.2, STEPS)
        self.engines = [Engine(self.master, [*places, [self.priced]], scale) for scale in self.load_scale]
        idle = [engine.flow(np.zeros(count + 1)) for engine in self.engines]
        idle_pu = [flow.voltage_pu[node] for flow in idle for node in self.nodes]
        self.band_pu = min(idle_pu) - rng.uniform(-0.005, 0.03), max(idle_pu) + rng.uniform(0.003, 0.03)
        most_a, most_unbalance = (max(max(flow[kind].values()) for flow in idle) for kind in (1, 2))
        self.rating_a = most_a * rng.uniform(0.95, 2) if trial.happens(0.5) else None
        self.max_unbalance = most_unbalance * rng.uniform(0.9, 2) if trial.happens(0.5) else None
        self.capacity_price = rng.uniform(0.01, 0.2) if not self.has_risk and trial.happens(0.2) else 0.0
        self.span = self.most_kw.sum() * self.buy.sum()

    def declare(self):
        (master := self.trial.folder / "master.dss").write_text(self.master, encoding="utf-8")
        limits = {"max_current_ka": self.rating_a and self.rating_a / 1000, "max_unbalance": self.max_unbalance}
        price, sections = self.buy * self.trial.variant.cost_unit, {}
        if per_kw_h := self.capacity_price * self.trial.variant.cost_unit:
            sections["regulation"] = fw.Regulation(up_per_kw_h=per_kw_h, down_per_kw_h=per_kw_h)
        if self.has_risk:
            sections = {
                "forecast_error": fw.ForecastError(std=0.1),
                "risk": fw.Risk(epsilon=0.1, scope="joint", draws=2000),
            }
        problem = fw.Problem(
            fw.Horizon(steps=STEPS, step="1h"),
            feeder=fw.Feeder(master, load_scale=self.load_scale, voltage_pu=self.band_pu, **limits),
            tariff=fw.Tariff(buy_per_kwh=price, sell_per_kwh=price),
            **sections,
        )
        for at, bus in self.trial.variant.shuffled(list(enumerate(self.buses))):
            kw, kvar, cost = self.most_kw[at], self.most_kvar[at], self.price[at] * self.trial.variant.cost_unit
            generator = fw.Generator(bus=bus, p_kw=(0, kw), q_kvar=(-kvar, kvar), cost_per_kwh=cost)
            problem.add(f"d{at}", fw.Renewable(bus=bus, forecast_kw=kw) if self.is_plant[at] else generator)
        if self.trial.variant.offset:
            problem.minimize(self.trial.variant.offset)
        return problem

    def plan_of(self, schedule, scenario="baseline"):
        """`(steps, devices)`, in kVA."""
        plan = np.zeros((STEPS, len(self.buses)), complex)
        for row in schedule.query("scenario == @scenario and quantity in ['p_kw', 'q_kvar']").itertuples():
            plan[row.step, int(row.device[1:])] += row.value * (1 if row.quantity == "p_kw" else 1j)
        return plan

    def play(self, step, power_kva, extra_load_kw=0.0):
        """The cost, and the excess of each limit."""
        flow = self.engines[step].flow([*power_kva, -extra_load_kw])
        voltage_pu = np.array([flow.voltage_pu[node] for node in self.nodes])
        excess = [*(self.band_pu[0] - voltage_pu), *(voltage_pu - self.band_pu[1])]
        excess += [amps / self.rating_a - 1 for amps in flow.current_a.values() if self.rating_a]
        excess += [share - self.max_unbalance for share in flow.unbalance.values() if self.max_unbalance]
        return self.buy[step] * flow.substation_kw + self.price @ power_kva.real, np.array(excess)

    def drawn_kw(self, plan):
        return np.array([engine.flow([*kva, 0]).substation_kw for engine, kva in zip(self.engines, plan, strict=True)])

    def optimum(self, step, start_kva, extra_load_kw=0.0):
        """The cost of a local optimum, or infinity. Decisions are shares of their most."""
        count = len(self.buses)

        @cache
        def played(shares):
            power_kva = self.most_kw * shares[:count] + 1j * self.most_kvar * shares[count:]
            return self.play(step, power_kva, extra_load_kw)

        found = minimize(
            lambda shares: played(tuple(shares))[0] / self.span,
            np.hstack([start_kva.real / self.most_kw, start_kva.imag / np.maximum(self.most_kvar, 1)]),
            method="SLSQP",
            bounds=[(0, 1)] * count + [(-1, 1)] * count,
            constraints={"type": "ineq", "fun": lambda shares: -10 * (played(tuple(shares))[1] + _MARGIN)},
            options={"maxiter": 40, "ftol": 1e-9, "eps": 1e-5},
        )
        cost, excess = played(tuple(found.x))
        return cost if excess.max() <= 0 else np.inf


def check(trial):
    drawn = Drawn(trial)
    trial.remarks.append(f"{drawn.master}\n{ {key: x for key, x in vars(drawn).items() if key != 'master'} }")
    problem = drawn.declare()
    result = trial.solve(problem)
    if drawn.has_risk:
        check_risk(drawn, result)
        return
    optima = [drawn.optimum(step, np.zeros(len(drawn.buses), complex)) for step in range(STEPS)]
    truth = Truth(sum(optima), drawn.span)
    if result.objective is None:
        trial.judge(result, truth)
        return

    plan = drawn.plan_of(result.schedule)
    costs, excess = zip(*map(drawn.play, range(STEPS), plan), strict=True)
    bill, worst = sum(costs), np.max(excess)
    if drawn.capacity_price:  # the witness offers no capacity
        for scenario in ("upper", "lower"):
            called = drawn.plan_of(result.schedule, scenario)
            worst = max(worst, *(drawn.play(step, kva)[1].max() for step, kva in enumerate(called)))
            bill -= drawn.capacity_price * abs(drawn.drawn_kw(called) - drawn.drawn_kw(plan)).sum()
        trial.counts["regulated"] = 1
    elif bill > truth.best + trial.tolerance(truth.span):  # the claim is local, and phases can make several optima
        truth = Truth(sum(map(drawn.optimum, range(STEPS), plan)), drawn.span)
    trial.judge(result, truth, bill, is_modelled=True)
    trial.expect(worst <= ROW_TOLERANCE, "broken constraint", f"OpenDSS finds a breach of {worst:.3g}")
    trial.expect_cost("wrong objective", result.objective, bill, truth.span)
    verification = problem.verify(result.schedule)
    trial.expect(verification.secure or worst > 1e-9, "false alarm", f"verify says {verification.summary!r}")
    trial.expect_cost("wrong cost in verify", verification.cost, bill, truth.span)
    if (
        result.status == "optimal"
        and not drawn.capacity_price
        and abs(bill - sum(optima)) <= trial.tolerance(truth.span)
    ):
        check_price(drawn, result, plan[0], optima[0])


def check_price(drawn, result, start_kva, cost):
    """In the first step, a phase's price lies between what 1 kW less load saves and what 1 kW more costs."""
    trial, (less, more) = drawn.trial, (drawn.optimum(0, start_kva, extra_kw) for extra_kw in (-1.0, 1.0))
    if not np.isfinite(less + more):
        return
    slopes, price = np.diff([less, cost, more]), result.prices_per_kwh.loc[0, drawn.priced] / trial.variant.cost_unit
    slack = _PRICE_TOLERANCE * max(abs(slopes).max(), drawn.buy.max())
    agrees = slopes.min() - slack <= price <= slopes.max() + slack
    trial.expect(agrees, "wrong price", f"{price:.6g} at {drawn.priced}, where differences give {slopes}")
    trial.counts["priced"] = 1


def check_risk(drawn, result):
    if result.objective is None:
        return
    plan = drawn.plan_of(result.schedule)
    errors = 0.1 * drawn.trial.rng.normal(size=(_DRAWS, *plan.shape)) * drawn.is_plant
    shares = np.zeros(plan.shape)  # of the plants' total error, which each generator makes up for
    for row in result.schedule.query("quantity == 'participation'").itertuples():
        shares[row.step, int(row.device[1:])] = row.value
    draws = plan * (1 + errors) - shares * (errors @ drawn.most_kw)[..., None]
    broken = [[drawn.play(step, kva)[1] > 1e-9 for step, kva in enumerate(draw)] for draw in draws]
    drawn.trial.judge_certificates(result.verification.certificates, np.array(broken), "joint")
