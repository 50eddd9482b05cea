"""The chance methods side by side.

The support vector paper's comparison: a joint risk in each hour, no repair, and `effort: fast`. Errors are drawn
here, 1,000 for each hour with a standard deviation of 10 %. Each cell has the cost under AC, the share of the wind that
is used, the worst hour's violation rate under AC on 2,000 fresh draws, and the seconds to a schedule.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import flexwright as fw
from benchmarks.common import example, save_figure, standard_errors, table, work_s
from flexwright.compilers._chance.lowering import METHODS
from flexwright.dsl._algebra.distributions import Samples
from flexwright.plugins import Request

EPSILONS = (0.05, 0.1, 0.15, 0.2, 0.25)
DISTRIBUTIONS = ("beta", "weibull", "gaussian")
NAMES = ("auto", "svc", "hull", "box", "scenario", "cvar", "saa", "gaussian", "moment", "bonferroni")


def errors(distribution: str, count: int, seed: int) -> pd.DataFrame:
    return pd.DataFrame(0.1 * standard_errors(distribution, (count, 2), seed), columns=["wind1", "wind2"])


def cell(samples: pd.DataFrame, judge: fw.Problem, method: str, epsilon: float) -> str:
    settings = {"forecast_error.samples": samples, "risk": {"epsilon": epsilon, "method": method, "draws": 200}}
    try:
        result = fw.load(example("wind"), settings).solve(repair=False, effort="fast")
    except fw.InputError:
        return "too few samples"
    if result.objective is None:
        return result.status.replace("_", " ")
    totals = result.schedule[result.schedule.device != "offices"].groupby("quantity").value.sum()
    used, rate = (
        totals.p_kw / (totals.p_kw + totals.curtailed_kw),
        judge.verify(result.schedule).certificates[0].violation_rate,
    )
    seconds = work_s(result) - result.seconds["verify"] * (method != "auto")
    return f"{result.verification.cost:.0f}, {100 * used:.0f} %, {100 * rate:.1f} %, {seconds:.1f} s"


def draw_sets(axes: Any, samples: np.ndarray) -> None:
    angles = np.linspace(0, 2 * np.pi, 361)
    axes.scatter(*samples.T, s=2, color="grey")
    for name in ("box", "hull", "svc", "gaussian"):
        region = METHODS.load(name)(Request(Samples(samples), 0.05, True, 40, 10, 0.95, 0))
        axes.plot(*region.worst(np.column_stack([np.cos(angles + 1e-6), np.sin(angles + 1e-6)])).T, label=name)


def run() -> Iterator[str]:
    figure = Figure(figsize=(11, 3.7), layout="constrained")
    for axes, distribution in zip(figure.subplots(1, 3), DISTRIBUTIONS, strict=True):
        draw_sets(axes, errors(distribution, 1000, 0).to_numpy())
        axes.set(title=f"{distribution.title()} errors, ε = 5 %", xlabel="wind1", ylabel="wind2")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center", frameon=False)
    save_figure(figure, "chance_methods.png", dpi=90)
    yield "![The sets of four methods around 1,000 samples](chance_methods.png)"
    for distribution in DISTRIBUTIONS:
        samples = errors(distribution, 24_000, 0).assign(step=np.arange(24_000) % 24)
        judge = fw.load(example("wind"), {"forecast_error.samples": errors(distribution, 2000, 1)})
        yield f"## {distribution.title()} errors"
        rows = ([f"`{name}`", *(cell(samples, judge, name, epsilon) for epsilon in EPSILONS)] for name in NAMES)
        yield table(["Method", *(f"ε = {epsilon}" for epsilon in EPSILONS)], rows)
