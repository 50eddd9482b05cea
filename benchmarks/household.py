"""One household, against PyPSA.

A fixed load, PV, a battery that loses 5 % each way, a car, a time-of-use tariff with a lower export price, and a
connection limit, in quarter-hours from noon. The data are invented. Both use HiGHS on one thread, and PyPSA hands its
model over in memory. Times run from the arrays to the cost, after one solve to warm up; a single solve's is the median
of three. Flexwright's include its check of the schedule and the cost of plain control, and PyPSA checks nothing.

Rolling has perfect forecasts, and a window of 96 steps every 4 steps: `problem.backtest`, which also solves the whole
period once, against `optimize_with_rolling_horizon`. Neither puts a condition on the battery at a window's end. In
both, the car is a store of all that it has been given, which must have grown by 12 kWh at each departure.

The models differ in one point: PyPSA's battery may charge and discharge in the same step, and Flexwright's may not.
That never pays here, since every price is positive and PV can be curtailed.
"""

import logging
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import flexwright as fw
from benchmarks.common import table, timed

STEP_H, DAY, EVERY = 0.25, 96, 4
BATTERY_KWH, BATTERY_KW, INITIAL_KWH, EFFICIENCY = 10.0, 4.0, 3.0, 0.95
CAR_KW, TRIP_KWH, CAR_KWH = 7.0, 12.0, 60.0
IMPORT_KW, EXPORT_KW, SELL_PER_KWH = 6.0, 3.0, 0.06


def household(days: int) -> pd.DataFrame:
    step = np.arange(days * DAY)
    hour, day = (12 + step * STEP_H) % 24, step // DAY
    noise = np.random.default_rng(0).uniform(0.7, 1.3, (len(step), 2))
    is_due = (hour + STEP_H >= 7) & (hour < 12)
    return pd.DataFrame(
        {
            "load_kw": noise[:, 0] * (0.4 + 1.8 * np.exp(-((hour - 19) ** 2) / 5) + np.exp(-((hour - 7) ** 2))),
            "pv_kw": noise[:, 1] * 4.5 * np.sin(np.pi * (hour - 6) / 12).clip(0),
            "buy_per_kwh": np.select([hour < 5, (hour >= 16) & (hour < 21)], [0.12, 0.42], 0.26),
            "car_kw": CAR_KW * ((hour >= 18) | (hour < 7)),
            "car_least_kwh": TRIP_KWH * (day + is_due),
            "car_most_kwh": TRIP_KWH * (day + 1),
        }
    )


def with_flexwright(data: pd.DataFrame, rolls: bool) -> float:
    series = {name: column.to_numpy() for name, column in data.items()}
    problem = fw.Problem(
        fw.Horizon(steps=len(data), step="15min"),
        tariff=fw.Tariff(buy_per_kwh=series["buy_per_kwh"], sell_per_kwh=SELL_PER_KWH),
        connection=fw.Connection(import_kw=IMPORT_KW, export_kw=EXPORT_KW),
    )
    problem.add("house", fw.Load(p_kw=series["load_kw"]))
    problem.add("roof", fw.Renewable(forecast_kw=series["pv_kw"]))
    battery = fw.Battery(
        capacity_kwh=BATTERY_KWH, max_kw=BATTERY_KW, efficiency=EFFICIENCY, initial_kwh=INITIAL_KWH, final_kwh=0
    )
    problem.add("battery", battery)
    car = problem.add("car", fw.Battery(capacity_kwh=CAR_KWH, max_kw=series["car_kw"], max_discharge_kw=0, final_kwh=0))
    problem.require("trips", fw.between(series["car_least_kwh"], car.energy_kwh, series["car_most_kwh"]))
    options: dict[str, Any] = {"backend": "highs", "threads": 1}
    result = problem.backtest(window=DAY, every=EVERY, **options) if rolls else problem.solve(**options)
    if result.verification.secure is False:
        raise RuntimeError(result.verification.summary)
    return float(result.objective)


def with_pypsa(data: pd.DataFrame, rolls: bool) -> float:
    import pypsa

    network = pypsa.Network(snapshots=data.index)
    network.snapshot_weightings = network.snapshot_weightings * STEP_H
    data = data.set_axis(network.snapshots)
    network.add("Bus", ["home", "garage"])
    network.add("Load", "house", bus="home", p_set=data.load_kw)
    network.add("Generator", "roof", bus="home", p_nom=1, p_max_pu=data.pv_kw)
    network.add("Generator", "bought", bus="home", p_nom=IMPORT_KW, marginal_cost=data.buy_per_kwh)
    network.add("Generator", "sold", bus="home", p_nom=EXPORT_KW, p_min_pu=-1, p_max_pu=0, marginal_cost=SELL_PER_KWH)
    network.add(
        "StorageUnit",
        "battery",
        bus="home",
        p_nom=BATTERY_KW,
        max_hours=BATTERY_KWH / BATTERY_KW,
        efficiency_store=EFFICIENCY,
        efficiency_dispatch=EFFICIENCY,
        state_of_charge_initial=INITIAL_KWH,
    )
    network.add("Link", "charger", bus0="home", bus1="garage", p_nom=CAR_KW, p_max_pu=data.car_kw / CAR_KW)
    least, most = data.car_least_kwh / CAR_KWH, data.car_most_kwh / CAR_KWH
    network.add("Store", "car", bus="garage", e_nom=CAR_KWH, e_min_pu=least, e_max_pu=most)
    options = {"solver_name": "highs", "io_api": "direct", "solver_options": {"threads": 1, "output_flag": False}}
    if rolls:
        network.optimize.optimize_with_rolling_horizon(horizon=DAY, overlap=DAY - EVERY, **options)
    else:
        network.optimize(**options)
    p_kw = network.generators_t.p
    return float(STEP_H * (data.buy_per_kwh * p_kw["bought"] + SELL_PER_KWH * p_kw["sold"]).sum(skipna=False))


def run() -> Iterator[str]:
    import pypsa

    logging.disable(logging.WARNING)
    tasks = (
        ("One day, one solve", 1, False, 3),
        ("Two days, one solve", 2, False, 3),
        ("Two days, rolled", 2, True, 1),
    )
    tools, rows = {"Flexwright": with_flexwright, f"PyPSA {pypsa.__version__}": with_pypsa}, []
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        for schedule in tools.values():
            schedule(household(1), False)
        for task, days, rolls, repeats in tasks:
            data = household(days)
            found = [[timed(schedule, data, rolls) for schedule in tools.values()] for _ in range(repeats)]
            costs, seconds = np.median(found, axis=0).T
            for tool, cost, own_s in zip(tools, costs, seconds, strict=True):
                rows.append([task, tool, f"{cost:.6f}", f"{own_s:.3f}", own_s / seconds[0]])
    yield table(["Task", "Tool", "Cost", "Seconds", "Times Flexwright's"], rows)
