"""Chance constraints: speed, tuning and honesty.

The peers get the paper's robust model with the same support vector sets: CVXPY as the dual form written out, RSOME as
sets that it dualises itself. Both solve with HiGHS, and neither is charged for fitting the sets; we are. Imports are
not timed.
"""

import multiprocessing
from collections.abc import Iterator
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import sklearn.svm  # noqa: F401  (so that no timed run imports it)

import flexwright as fw
from benchmarks.common import isolated, reference_case, table, timed, work_s
from flexwright.compilers._chance.svc import SupportVectorSet
from flexwright.grid._models.lindistflow import PER_SQUARED_PU, Linearised

SPEC, SPEC_NAME = reference_case("wind13", "wind")
PEER_LIMIT_S = 90


def paper_model() -> SimpleNamespace:
    """The case as dense arrays. Limits are `base + cooling @ a + wind @ b`, for voltages and for flows."""
    case, day = fw.load(SPEC)._case.with_errors(), pd.read_csv(SPEC.parent / "day.csv")
    network, linear = case.grid.network, Linearised(case.grid.network)
    per_kw = [network.downstream(network.placement(buses).toarray()) for buses in (case.fleet[0].buses, ["670", "680"])]
    flows = [linear.flow_kva(case.grid.fixed_injection_kva), (1 + 0.2j) * per_kw[0], -per_kw[1] + 0j]
    voltages = [linear.squared_voltage(flows[0]), *map(linear.voltage_change, flows[1:])]
    errors = case.model.random_vectors[0].distribution.values.reshape(-1, 24, 2)
    angles = np.linspace(0, np.pi / 2, 40)
    return SimpleNamespace(
        day=day,
        load_kw=case.grid.load_kva.real.sum(axis=1),
        forecast_kw=np.outer(day.wind_kw, [1, 1.2]),
        voltage=[part[:, 1:] / PER_SQUARED_PU for part in voltages],
        flow=[part[:, 1:] / network.rating_kva[1, 1:] for part in flows],
        faces=np.array([np.cos(angles), np.sin(angles)]),
        sets=[SupportVectorSet(errors[:, step], 0.05) for step in range(24)],
        kept=np.exp(-1 / 6),
    )


def certain_part(
    m: SimpleNamespace, step: int, cooling: Any, temperature: Any, wind: Any, size: Any, cost: Any
) -> list[Any]:
    """The constraints of one step that have no random term, in either peer's algebra."""
    row, before = m.day.iloc[step], temperature[step - 1] if step else 27.0
    drawn = cooling[step].sum() - wind[step].sum() + m.load_kw[step]
    reactive = cooling[step] @ m.flow[1].imag + m.flow[0][step].imag
    return [
        temperature[step]
        == m.kept * before + (1 - m.kept) * (0.03 * (row.gains_kw - 3.6 * cooling[step]) + row.outdoor_c),
        *(temperature[step] >= 24, temperature[step] <= 28, cooling[step] >= 0, cooling[step] <= 200),
        *(
            wind[step] >= 0,
            wind[step] <= m.forecast_kw[step],
            cost[step] >= row.buy * drawn,
            cost[step] >= 0.3 * row.buy * drawn,
        ),
        *(size[1][step] >= reactive, size[1][step] >= -reactive),
        *(cosine * size[0][step] + sine * size[1][step] <= 1 for cosine, sine in m.faces.T),
    ]


def uncertain_part(m: SimpleNamespace, step: int, cooling: Any, size: Any) -> Iterator[tuple[Any, np.ndarray]]:
    """Pairs for `rest + actual_wind @ weights <= 0`."""
    voltage, flow = (cooling[step] @ part[1].real + part[0][step].real for part in (m.voltage, m.flow))
    yield from ((voltage - 1.05**2, m.voltage[2]), (0.95**2 - voltage, -m.voltage[2]))
    yield from ((flow - size[0][step], m.flow[2].real), (-flow - size[0][step], -m.flow[2].real))


def with_cvxpy() -> tuple[float, float, int]:
    import cvxpy as cp

    def build_and_solve(m: SimpleNamespace) -> Any:
        cooling, temperature, wind, cost = (cp.Variable(shape) for shape in ((24, 7), (24, 7), (24, 2), 24))
        size, rows = [cp.Variable((24, 11)) for _ in range(2)], []
        for step, region in enumerate(m.sets):
            rows += certain_part(m, step, cooling, temperature, wind, size, cost)
            count = len(region._weights)
            for rest, weights in uncertain_part(m, step, cooling, size):
                exposure, price = weights.T @ cp.diag(wind[step]), cp.Variable((11, 1), nonneg=True)
                rho, mu = (cp.Variable((11, 2 * count), nonneg=True) for _ in range(2))
                rows += [
                    rho + mu == price @ np.repeat(region._weights, 2)[None],
                    (rho - mu) @ np.tile(np.eye(2), (count, 1)) == exposure @ region._unwhiten.T,
                    rest
                    + exposure @ (1 + region._mean)
                    + (rho - mu) @ region._vectors.ravel()
                    + region._radius * price[:, 0]
                    <= 0,
                ]
        problem = cp.Problem(cp.Minimize(cost.sum()), rows)
        problem.solve(solver="HIGHS")
        return problem

    problem, seconds = timed(build_and_solve, paper_model())
    return seconds, problem.value, sum(variable.size for variable in problem.variables())


def with_rsome() -> tuple[float, float, int]:
    from rsome import ro

    def build_and_solve(m: SimpleNamespace) -> Any:
        model = ro.Model()
        cooling, temperature, wind, cost = (model.dvar(shape) for shape in ((24, 7), (24, 7), (24, 2), 24))
        size, z = [model.dvar((24, 11)) for _ in range(2)], model.rvar(2)
        distances = model.rvar((max(len(region._weights) for region in m.sets), 2))
        model.min(cost.sum())
        for step, region in enumerate(m.sets):
            model.st(certain_part(m, step, cooling, temperature, wind, size, cost))
            v, actual = distances[: len(region._weights)], (z @ region._unwhiten + region._mean + 1) * wind[step]
            inside = (z - region._vectors <= v, region._vectors - z <= v, (region._weights @ v).sum() <= region._radius)
            model.st(
                [
                    (rest + actual @ weights <= 0).forall(inside)
                    for rest, weights in uncertain_part(m, step, cooling, size)
                ]
            )
        model.solve(display=False)
        return model

    model, seconds = timed(build_and_solve, paper_model())
    return seconds, model.get(), model.do_math().linear.shape[1]


def ours() -> tuple[float, float, int]:
    result = fw.load(SPEC).solve("highs", repair=False)
    return result.seconds["compile"] + result.seconds["solve"], result.objective, result.size["variables"]


def ten_plants() -> list[Any]:
    rng, day = np.random.default_rng(0), pd.read_csv(SPEC.parent / "day.csv")
    names = [f"plant{number}" for number in range(10)]
    errors = 0.4 * (0.6 * rng.beta(2, 4, (240_000, 10)) + 0.4 * rng.beta(2, 4, (240_000, 1)) - 1 / 3)
    problem = fw.Problem(
        fw.Horizon(steps=24, step="1h"),
        feeder=fw.Feeder("ieee123", load_scale=day.load.to_numpy(), voltage_pu=(0.94, 1.05)),
        tariff=fw.Tariff(buy_per_kwh=day.buy.to_numpy(), sell_per_kwh=0.3 * day.buy.to_numpy()),
        forecast_error=fw.ForecastError(
            samples=pd.DataFrame(errors, columns=names).assign(step=np.arange(240_000) % 24)
        ),
        risk=fw.Risk(0.05, method="svc"),
    )
    for name, bus in zip(names, [4, 19, 37, 46, 51, 66, 76, 85, 107, 114], strict=True):
        problem.add(name, fw.Renewable(bus=bus, forecast_kw=day.wind_kw.to_numpy() / 5))
    result = problem.solve(repair=False)
    return [result.status, *(result.seconds[stage] for stage in ("compile", "solve", "verify"))]


def repeated_certificates(repeats: int) -> str:
    """Cover two independent exponentials, so that the true rate has a closed form."""
    true_rates, bounds = [], []
    for seed in range(repeats):
        problem = fw.Problem()
        x, w = (
            problem.variable("x", 2),
            problem.random("w", samples=np.random.default_rng(seed).exponential(size=(1000, 2))),
        )
        problem.require("cover", x >= w, epsilon=0.05)
        problem.minimize(x.sum())
        result = problem.solve(seed=seed)
        true_rates.append(1 - np.prod(1 - np.exp(-result.variables["x"])))
        bounds.append(result.verification.certificates[0].upper_bound)
    rates, bound = np.array(true_rates), np.array(bounds)
    return (
        f"Over {repeats} seeded repeats with 1,000 samples of two exponentials and ε = 5 %, "
        f"{(bound <= 0.05).sum()} schedules were certified, and {((bound <= 0.05) & (rates > 0.05)).sum()} of them "
        f"wrongly. The stated bound was below the true rate {(bound < rates).sum()} times; 95 % confidence allows "
        f"{repeats // 20}. The mean true rate was {100 * rates.mean():.1f} %."
    )


def from_history(history: Path) -> str:
    def settings(**period: str) -> dict[str, Any]:
        errors = {"history": str(history), "columns": {"wind1": "wind_122", "wind2": "wind_303"}, **period}
        return {
            "forecast_error": errors,
            "risk.method": "auto",
            "feeder.voltage_pu": [0.92, 1.05],
            "devices.wind1.capacity_kw": 5000,
            "devices.wind2.capacity_kw": 6000,
        }

    result = fw.load(SPEC, settings(until="2020-10-01")).solve()
    later = fw.load(SPEC, settings(since="2020-10-01")).verify(result.schedule, held_out=True).certificates[0]
    return (
        f"From the RTS-GMLC wind history (DOE/NREL/Alliance for Sustainable Energy) of January to September 2020, with "
        "plants of 5 and 6 MW and a floor of 0.92 pu (on calm evenings nothing can hold 0.95), the "
        f"schedule costs {result.verification.cost:.1f} under AC. {result.verification.certificates[0].summary} On the "
        f"{later.draws} later days, the worst step breaks a limit on {100 * later.violation_rate:.1f} % of them."
    )


def run() -> Iterator[str]:
    rows = []
    for name, solve in (("Flexwright", ours), ("CVXPY", with_cvxpy), ("RSOME", with_rsome)):
        try:
            (seconds, objective, variables), peak_mb = isolated(solve, limit_s=PEER_LIMIT_S)
            rows.append(
                [
                    name,
                    seconds,
                    seconds / (rows[0][1] if rows else seconds),
                    objective,
                    f"{variables:,}",
                    round(peak_mb),
                ]
            )
        except multiprocessing.TimeoutError:
            rows.append([name, f">{PEER_LIMIT_S}", None, None, None, None])
    yield f"`svc` on {SPEC_NAME}:"
    yield table(["Tool", "Seconds", "Ratio", "Objective", "Variables", "Peak MB"], rows)

    yield "`auto` on the same case, with three seeds for the split of the samples:"
    results = [fw.load(SPEC, {"risk.method": "auto"}).solve(seed=seed) for seed in range(3)]
    figures = [(r, r.verification.certificates[0]) for r in results]
    header = ["Seed", "Seconds", "Cost under AC", "Worst step %", "Upper bound %", "Certified"]
    yield table(
        header,
        (
            [r.seed, work_s(r), r.verification.cost, 100 * c.violation_rate, 100 * c.upper_bound, c.certified]
            for r, c in figures
        ),
    )

    measured, peak_mb = isolated(ten_plants)
    yield "`svc` on `ieee123` with 10 plants, and 10,000 samples for each of 24 steps:"
    yield table(
        ["Status", "Fit and compile s", "Solve s", "AC on all draws s", "Peak MB"], [[*measured, round(peak_mb)]]
    )
    yield repeated_certificates(200)
    if (history := SPEC.parents[2] / "data/forecasts/wind_rts_gmlc_2020.csv").exists():
        yield from_history(history.resolve())
