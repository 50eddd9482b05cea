"""Hosting capacity with quantile networks.

How much of two uncertain 2 MW generators can be accepted in one hour. Errors have a standard deviation of 10 %, and
each method gets 2,000 of them (`saa` 300). Each cell has the kW accepted, and the violation rate under AC power flow
on 5,000 fresh draws. One quantile network serves all ε. The history has 10,000 rows with 0.2 % noise, and gets no AC
check. The risk-neutral AC optimum is found by a search over both outputs. On `ieee123` the generators are at buses 66
and 114.
"""

import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import flexwright as fw
from benchmarks.common import example, standard_errors, table, work_s
from flexwright.grid._powerflow import power_flow

SPEC, EPSILONS = example("hosting"), [0.05, 0.1, 0.2]
FEEDERS: dict[str, dict[str, Any]] = {
    "ieee33": {},
    "ieee123": {
        "feeder.source": "ieee123",
        "feeder.max_current_ka": 0.3,
        "devices.dg1.bus": 66,
        "devices.dg2.bus": 114,
    },
}


def errors(distribution: str, count: int, seed: int) -> dict[str, Any]:
    return {
        "forecast_error.samples": pd.DataFrame(
            0.1 * standard_errors(distribution, (count, 2), seed), columns=["dg1", "dg2"]
        )
    }


def accepted_kw(schedule: pd.DataFrame) -> float:
    return float(schedule[schedule.quantity == "p_kw"].value.sum())


def ac_optimum(problem: fw.Problem) -> pd.DataFrame:
    case, best = problem._case, np.array([1000.0, 1000.0])
    for half_kw in (1000, 50, 2.5):
        axis = np.linspace(-half_kw, half_kw, 41)
        outputs_kw = np.clip(best + np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2), 0, 2000)
        flows = power_flow(
            case.grid.network, case.grid.injection_kva(outputs_kw[:, None] + 0j, [unit.buses[0] for unit in case.fleet])
        )
        is_safe = case.grid.excess(flows.voltage_pu, flows.loading).max(axis=(1, 2, 3)) <= 0
        best = outputs_kw[np.where(is_safe, flows.substation_kw[:, 0], np.inf).argmin()]
    return pd.DataFrame({"step": 0, "device": ["dg1", "dg2"], "quantity": "p_kw", "value": best})


def compare(place: dict[str, Any], distribution: str) -> Iterator[list[str]]:
    given, judge = place | errors(distribution, 2000, 0), fw.load(SPEC, place | errors(distribution, 5000, 1))
    limits = {"voltage_pu": [0.9, 1.1], "max_current_ka": place.get("feeder.max_current_ka", 0.249)}
    meters = judge.simulate_meters(10_000, noise=0.002)

    def cell(schedule: pd.DataFrame) -> str:
        rate = judge.verify(schedule).certificates[0].violation_rate if len(schedule) else np.nan
        return f"{accepted_kw(schedule):.0f}, {100 * rate:.1f} %"

    def cells(settings: dict[str, Any], repair: bool = False) -> list[str]:
        return [
            cell(fw.load(SPEC, settings | {"risk.epsilon": e}).solve(repair=repair, time_limit_s=20).schedule)
            for e in EPSILONS
        ]

    for name, source in (
        ("simulation", given),
        ("history", given | {"feeder": {"model": "learned", **limits, "learned": meters}}),
    ):
        with tempfile.TemporaryDirectory() as folder:
            options = {"epsilons": EPSILONS, "samples": 10_000, "convex": True}
            fw.load(SPEC, source | {"feeder.learned.training": options}).train().save(folder)
            files = {"safe_distance": Path(folder) / "quantile.onnx", "loss_kw": Path(folder) / "expected_loss.onnx"}
            loads = {key: value for key, value in meters.items() if name == "history" and key != "history"}
            yield [f"Quantile network, {name}", *cells(source | {"feeder.learned": files | loads}, repair=True)]
    linear = {"feeder.model": "lindistflow"}
    yield ["LinDistFlow, `scenario`", *cells(given | linear | {"risk.method": "scenario"})]
    yield ["LinDistFlow, `saa`", *cells(place | errors(distribution, 300, 0) | linear | {"risk.method": "saa"})]
    relaxed = fw.load(SPEC, given | {"feeder.model": "socp", "risk": None}).solve(repair=False)
    yield ["SOCP relaxation, risk-neutral", *[cell(relaxed.schedule)] * len(EPSILONS)]
    yield ["AC optimum, risk-neutral", *[cell(ac_optimum(judge))] * len(EPSILONS)]


def run() -> Iterator[str]:
    with tempfile.TemporaryDirectory() as os.environ["FLEXWRIGHT_CACHE"]:
        result = fw.load(SPEC).solve()
        yield (
            f"The `hosting` example as written takes {work_s(result):.0f} s, training included, and accepts "
            f"{accepted_kw(result.schedule):.0f} kW; the reference, from a search under AC power flow, is 3366 kW. "
            f"{result.verification.certificates[0].summary}"
        )
        for feeder, place in FEEDERS.items():
            for distribution in ("gaussian", "beta", "weibull"):
                yield f"## `{feeder}`, {distribution.title()} errors"
                yield table(["Method", *(f"ε = {epsilon}" for epsilon in EPSILONS)], compare(place, distribution))
