"""The page that compares the runs of a benchmark."""

from functools import partial
from typing import Any

import numpy as np

from flexwright._bench.comparison import SHIFT_S, Row, Standing, configuration
from flexwright._report.drawing import Chart
from flexwright._report.page import render_page

_MOST_CURVES = 10


def _profile(standings: list[Standing], axes: Any) -> None:
    """Dolan and Moré's performance profile."""
    ratios = np.concatenate([standing.ratios for standing in standings])
    widest = 1.5 * ratios[np.isfinite(ratios)].max(initial=2.0)
    for standing in standings:
        factors = np.concatenate([[1.0], np.sort(standing.ratios[standing.ratios < widest]), [widest]])
        shares = 100 * (standing.ratios <= factors[:, None]).mean(axis=1)
        axes.plot(factors, shares, drawstyle="steps-post", label=" " + standing.name[:40].replace("$", r"\$"))
    axes.set(
        xscale="log", xlim=(1, widest), ylim=(-2, 102), xlabel="times as long as the fastest", ylabel="% of instances"
    )
    ticks = [tick for tick in np.outer(10.0 ** np.arange(6), [1, 2, 5]).ravel() if tick <= widest]
    axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    axes.minorticks_off()
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(loc="lower right", framealpha=0.8, fontsize="small")


def render_bench(rows: list[Row], standings: list[Standing], time_limit_s: float) -> str:
    chart = Chart("Performance profile", partial(_profile, standings[:_MOST_CURVES]))
    facts = {"time_limit_s": time_limit_s, "shift_s": SHIFT_S, "configuration": configuration}
    return render_page("bench.html", rows=rows, standings=standings, chart=chart, **facts)
