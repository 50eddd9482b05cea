"""Many charging sessions.

Random sessions over 96 quarters of an hour, behind one connection and under a demand charge. Flexwright's time runs
from the DataFrame to the result, with its check and the cost of plain control. CVXPY has the same LP, with variables
only where a car is plugged in, and hands it to the same HiGHS. The target is 10 s for 2,000 sessions.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

import flexwright as fw
from benchmarks.common import table, timed

STEPS, STEP_H, START = 96, 0.25, pd.Timestamp("2026-05-04")
PRICES = 0.2 + 0.08 * np.sin(np.arange(STEPS) * 4 * np.pi / STEPS)
DEMAND_PER_KW, IMPORT_KW_PER_SESSION = 0.5, 1.5


def drawn(count: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    arrival_min = rng.integers(0, 18 * 60, count)
    departure_min = np.minimum(arrival_min + rng.integers(3 * 60, 12 * 60, count), 24 * 60)
    max_kw = rng.choice([7.4, 11.0, 22.0], count)
    return pd.DataFrame(
        {
            "arrival": START + pd.to_timedelta(arrival_min, "min"),
            "departure": START + pd.to_timedelta(departure_min, "min"),
            "energy_kwh": np.minimum(rng.uniform(5, 40, count), 0.8 * max_kw * (departure_min - arrival_min) / 60),
            "max_kw": max_kw,
        }
    )


def with_flexwright(sessions: pd.DataFrame) -> Any:
    problem = fw.Problem(
        fw.Horizon(steps=STEPS, step="15min", start=START),
        tariff=fw.Tariff(buy_per_kwh=PRICES, demand_per_kw=DEMAND_PER_KW),
        connection=fw.Connection(import_kw=IMPORT_KW_PER_SESSION * len(sessions)),
    )
    problem.add("cars", fw.Ev(sessions=sessions))
    return problem.solve("highs").objective


def with_cvxpy(cp: Any, sessions: pd.DataFrame) -> Any:
    came, left = ((sessions[[end]] - START).to_numpy() / np.timedelta64(15, "m") for end in ("arrival", "departure"))
    shares = np.minimum(left, np.arange(STEPS) + 1) - np.maximum(came, np.arange(STEPS))
    session, step = np.nonzero(shares > 0)
    p_kw = cp.Variable(len(step), bounds=[0, sessions.max_kw.to_numpy()[session] * shares[session, step]])
    by_session, by_step = (
        sparse.csr_array((np.ones(len(at)), (at, np.arange(len(at)))), (count, len(at)))
        for at, count in ((session, len(sessions)), (step, STEPS))
    )
    peak_kw = cp.Variable(bounds=[0, IMPORT_KW_PER_SESSION * len(sessions)])
    limits = [STEP_H * by_session @ p_kw == sessions.energy_kwh.to_numpy(), by_step @ p_kw <= peak_kw]
    return cp.Problem(cp.Minimize(STEP_H * PRICES[step] @ p_kw + DEMAND_PER_KW * peak_kw), limits).solve(cp.HIGHS)


def run() -> Iterator[str]:
    import cvxpy as cp

    with_flexwright(drawn(50)), with_cvxpy(cp, drawn(50))  # so that neither pays for imports
    rows = []
    for count in (200, 2000):
        sessions = drawn(count)
        (ours, ours_s), (theirs, theirs_s) = timed(with_flexwright, sessions), timed(with_cvxpy, cp, sessions)
        rows.append([f"{count:,}", ours_s, theirs_s, ours_s / theirs_s, f"{abs(ours / theirs - 1):.0e}"])
    yield table(["Sessions", "Flexwright, s", "CVXPY, s", "Ratio", "Difference in cost"], rows)
