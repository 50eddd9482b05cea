"""The user's own injections and limits on voltages and loadings, against pandapower's bisection and CVXPY."""

import importlib.util

import numpy as np
import yaml
from scipy.optimize import brentq

import flexwright as fw
from crosscheck.devices import STEPS
from crosscheck.mesh import Mesh
from crosscheck.radial import Radial
from crosscheck.trial import ROW_TOLERANCE, Truth


def check(trial):
    is_linear = trial.happens(0.35) and importlib.util.find_spec("cvxpy")
    (check_dispatch if is_linear else check_hosting_capacity)(trial)


def as_spec(trial, feeder, **sections):
    keys = {key: np.asarray(getattr(feeder, key)).tolist() for key in ("slack_pu", "load_scale", "voltage_pu")}
    keys |= {"source": str(trial.folder)} | {key: getattr(feeder, key) for key in feeder.model_fields_set & {"model"}}
    spec = {"format": 1, "horizon": {"steps": STEPS, "step": "1h"}, "feeder": keys, **sections}
    (trial.folder / "spec.yaml").write_text(yaml.safe_dump(spec))
    return fw.load(trial.folder / "spec.yaml")


def check_hosting_capacity(trial):
    """The greatest multiple of a pattern of generation or load. The user's limits are met at a size that is drawn."""
    rng, mesh = trial.rng, Mesh(trial)
    mesh.slack_kind, mesh.slack_pu = "fixed", np.full((2, STEPS), mesh.slack_pu.mean())
    mesh.voltage_pu, mesh.rating_ka = (0.5, 1.5), rng.uniform(0.5, 1, len(mesh.ohm))
    at = rng.permutation(np.arange(1, mesh.size))[: trial.choose(1, 2)]
    pattern, q_per_p = trial.choose(1, -1) * rng.uniform(0.3, 1, (STEPS, len(at))), rng.uniform(0, 0.3)
    watched = rng.permutation(mesh.size)[: trial.choose(2, mesh.size)]
    buses, names = ([mesh.names[bus] for bus in some] for some in (at, watched))

    def readings(size_kw):
        injection_kva = np.zeros((STEPS, mesh.size), complex)
        injection_kva[:, at] = size_kw * pattern * (1 + 1j * q_per_p)
        flow = mesh.flow(injection_kva, mesh.slack_pu[0])
        return flow.voltage_pu[:, watched], flow.current_ka / mesh.rating_ka

    idle = readings(0)
    swing_pu = float(max(abs(readings(rng.uniform(400, 900))[0] - 1).max(), abs(idle[0] - 1).max() + 1e-3))
    most = float(max(readings(rng.uniform(400, 900))[1].max(), 1.1 * idle[1].max()))

    def excess(size_kw):
        voltage_pu, loading = readings(size_kw)
        return max(abs(voltage_pu - 1).max() - swing_pu, loading.max() - most)

    feeder = mesh.declare(trial, 1.0)
    if trial.happens(0.5):
        power = f"size_kw * {pattern.tolist()}"
        problem = as_spec(
            trial,
            feeder,
            variables={"size_kw": {}},
            devices={"new": {"type": "injection", "bus": buses, "p_kw": power, "q_kvar": f"{q_per_p} * {power}"}},
            constraints={
                "swing": f"{1 - swing_pu} <= feeder.voltage_pu[:, {names}] <= {1 + swing_pu}",
                "heat": f"feeder.loading <= {most}",
            },
            objective={"minimize": f"{trial.variant.offset} - {trial.variant.cost_unit} * size_kw"},
        )
    else:
        problem = fw.Problem(fw.Horizon(steps=STEPS, step="1h"), feeder=feeder)
        size_kw = problem.variable("size_kw")
        problem.add("new", fw.Injection(bus=buses, p_kw=size_kw * pattern, q_kvar=q_per_p * size_kw * pattern))
        problem.require("swing", fw.between(-swing_pu, problem.feeder.voltage_pu[:, names] - 1, swing_pu))
        problem.require("heat", problem.feeder.loading <= most)
        trial.minimize(problem, -size_kw)
    too_much_kw = next(kw for kw in 500 * 1.5 ** np.arange(12) if excess(kw) > 0)
    best_kw, result = brentq(excess, 0, too_much_kw, xtol=1e-3), trial.solve(problem)
    trial.remarks.append(f"{mesh}; bisection gives {best_kw:.9g}")
    found_kw = None if result.objective is None else float(result.variables["size_kw"])
    trial.judge(result, Truth(-best_kw, best_kw), found_kw and -found_kw, is_modelled=True)
    if found_kw is not None:
        worst, verification = excess(found_kw), problem.verify(result.schedule)
        trial.expect(worst <= ROW_TOLERANCE, "broken constraint", f"pandapower finds a breach of {worst:.3g}")
        trial.expect_cost("wrong objective", result.objective, -found_kw, best_kw)
        trial.expect(verification.secure, "false alarm", verification.summary)
        greater = result.schedule.assign(value=1.02 * result.schedule.value)
        trial.expect(not problem.verify(greater).secure, "missed breach", "2 % more is called secure")


def check_dispatch(trial):
    """Export from each bus at its own price, within a budget and LinDistFlow's voltages."""
    import cvxpy as cp

    rng, radial = trial.rng, Radial(trial.rng, STEPS)
    radial.rating_kva, shape = None, (STEPS, radial.size)
    price, budget_kwh = rng.uniform(-0.3, 1, shape), rng.uniform(500, 3000)
    idle = radial.lindistflow(np.zeros(shape)).voltage_pu2
    per_kw = [(radial.lindistflow(np.tile(one, (STEPS, 1))).voltage_pu2 - idle)[0] for one in np.eye(radial.size)]
    x, (floor_pu, ceiling_pu) = cp.Variable(shape, nonneg=True), radial.voltage_pu
    squared = idle + x @ np.array(per_kw)
    limits = [cp.sum(x) <= budget_kwh, squared >= floor_pu**2, squared <= ceiling_pu**2]
    best = cp.Problem(cp.Minimize(-cp.sum(cp.multiply(price, x))), limits).solve(cp.CLARABEL)

    problem = fw.Problem(fw.Horizon(steps=STEPS, step="1h"), feeder=radial.declare(trial, 1.0, "lindistflow"))
    export_kw = problem.variable("export_kw", shape, lower=0)
    problem.add("sites", fw.Injection(bus=[f"n{bus + 1}" for bus in range(radial.size)], p_kw=export_kw))
    problem.require("budget", export_kw.sum() <= budget_kwh)
    trial.minimize(problem, -(price * export_kw).sum())
    result = trial.solve(problem, repair=False)
    if best == np.inf:  # AC power flow has the last word on that
        trial.expect(result.objective is None, "broken constraint", "CVXPY finds no point")
    else:
        trial.expect_cost("wrong objective", result.objective, best, budget_kwh)
