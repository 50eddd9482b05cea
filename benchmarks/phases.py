"""Three-phase feeders.

**Power flow.** Each master is solved with its own load models and with its controls settled, and compared at every node
with OpenDSS, which has run a copy of the master itself. A batch is 200 flows with the loads at 50 to 100 % in random
order, the controls held, and a tolerance of 1e-9 pu in both. OpenDSS only has to change its `LoadMult`, starts from its
last solution, and hands over the voltages. Times are the least of three.

**Schedules.** `street` is the reference case, whose best known cost is 109.369. The 8500-node feeder gets 100 cars, 50
roofs with PV and 50 batteries, each on one phase of a customer's service, with voltages of 0.93 to 1.07 pu and 850 A
for every line, since its own loads overload some services. Each run has its own process, and its seconds include
reading the master and settling its controls. The voltages and currents are those of its replay in OpenDSS, and the
ratio is to the time of that replay.

The masters are those of the IEEE PES Distribution System Analysis Subcommittee, in the `data/opendss` folder beside
`FLEXWRIGHT_CASES`. Without them, the bundled example takes their place.
"""

import contextlib
import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import flexwright as fw
from benchmarks.common import example, isolated, reference_case, table, timed
from flexwright.grid._circuit import Conditions
from flexwright.grid._powerflow import power_flow
from flexwright.grid._readers.source import read_grid

DATA = Path(os.environ.get("FLEXWRIGHT_CASES", "")).parent / "data" / "opendss"
MASTERS = {
    "IEEE 13": "13Bus/IEEE13Nodeckt.dss",
    "IEEE 37": "37Bus/ieee37.dss",
    "IEEE 123": "123Bus/IEEE123Master.dss",
    "European low voltage": "LVTestCase/Master.dss",
    "IEEE 8500": "8500-Node/Master-unbal.dss",
}
FLOWS, TOLERANCE_PU = 200, 1e-9
NOON = pd.Timestamp("2026-06-10 12:00")


def opendss(master: Path) -> Any:
    import opendssdirect

    with contextlib.chdir("."):  # the engine moves the process to another folder
        dss = opendssdirect.NewContext()
        dss(f'Redirect "{master.resolve()}"')
    return dss


def quiet_copy(master: Path, folder: Path) -> Path:
    """Without its reports and plots. The masters share files one folder up."""
    copy = shutil.copytree(master.parents[1], folder / "feeders", copy_function=shutil.copyfile)
    copy /= master.relative_to(master.parents[1])
    copy.write_text(re.sub(r"(?im)^\s*(show|plot|export|visualize)", r"!\1", master.read_text("latin-1")), "latin-1")
    return copy


def flows(master: Path) -> list[Any]:
    grid = read_grid(fw.Feeder(master), fw.Horizon(steps=1, step="1h"))
    with tempfile.TemporaryDirectory() as folder:
        dss = opendss(quiet_copy(master, Path(folder)))
    dss(f"Set tolerance={TOLERANCE_PU} maxiterations=500 maxcontroliter=200\nSolve\nSet controlmode=off")
    theirs_pu = dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True))
    nodes, ours_pu = grid.phased.nodes, abs(grid.power_flow(grid.fixed_injection_kva).phasor_pu[0])
    difference_pu = max(abs(ours_pu[at] - theirs_pu[node]) for at, node in enumerate(nodes))
    scales = np.random.default_rng(0).uniform(0.5, 1.0, FLOWS)

    def ours() -> None:
        injection_kva, conditions = grid.network.fixed_injection_kva(scales), Conditions(scales, np.zeros(FLOWS, int))
        assert power_flow(grid.network, injection_kva, None, TOLERANCE_PU, conditions).voltage_pu.min() > 0

    def theirs() -> None:
        for scale in scales:
            dss.Solution.LoadMult(scale)
            dss.Solution.SolveSnap()
            dss.Circuit.AllBusMagPu()

    own_ms, their_ms = (1000 * min(timed(batch)[1] for _ in range(3)) / FLOWS for batch in (ours, theirs))
    return [f"{len(nodes):,}", f"{difference_pu:.0e}", f"{own_ms:.3g}", f"{their_ms:.3g}", their_ms / own_ms]


def large_day(steps: int) -> fw.Problem:
    master, rng = DATA / MASTERS["IEEE 8500"], np.random.default_rng(0)
    hour = (12 + np.arange(steps) * 24 / steps) % 24
    evening, sun = np.exp(-(((hour - 19) / 3) ** 2)), np.sin((hour - 6) * np.pi / 12).clip(0)
    load = 0.4 + 0.1 * np.exp(-(((hour - 8) / 2) ** 2)) + 0.3 * evening + 0.03 * np.sin(hour / 3.7)
    problem = fw.Problem(
        fw.Horizon(steps=steps, step=f"{1440 // steps}min", start=NOON),
        feeder=fw.Feeder(master, load_scale=load, voltage_pu=(0.93, 1.07), max_current_ka=0.85),
        tariff=fw.Tariff(buy_per_kwh=0.12 + 0.15 * evening - 0.05 * sun + 0.02 * np.cos(hour / 4)),
    )
    network = problem._case.grid.network
    buses = [network.buses[at] for at in rng.choice(np.flatnonzero(network.load_kva.real > 0), 200, replace=False)]
    arrival, departure = (
        NOON + pd.to_timedelta(rng.integers(*span, 100), "min") for span in ((240, 540), (1080, 1260))
    )
    sessions = {"arrival": arrival, "departure": departure, "energy_kwh": rng.uniform(8, 35, 100), "bus": buses[:100]}
    problem.add("cars", fw.Ev(sessions=pd.DataFrame(sessions), max_kw=11))
    problem.add("roofs", fw.Renewable(bus=buses[100:150], forecast_kw=10 * sun))
    problem.add("homes", fw.Battery(bus=buses[150:], capacity_kwh=13.5, max_kw=5, efficiency=0.95, initial_kwh=6))
    return problem


def replayed(script: Path) -> tuple[float, float, float]:
    """The lowest and the highest voltage beyond the source's bus, and the most amperes in any line."""
    circuit, *steps = re.split(r"(?m)^(?=! Step \d)", script.read_text("utf-8"))
    script.write_text(circuit, "utf-8")
    dss, voltages_pu, currents_a = opendss(script), [], []
    for step in steps:
        dss(step)
        is_fed = ~np.char.startswith(dss.Circuit.AllNodeNames(), "sourcebus.")
        voltages_pu.append(np.compress(is_fed, dss.Circuit.AllBusMagPu()))
        is_line = np.char.startswith(dss.PDElements.AllNames(), "Line.")
        currents_a.append(np.compress(is_line, dss.PDElements.AllMaxCurrents(True)))
    return np.min(voltages_pu), np.max(voltages_pu), np.max(currents_a)


def schedule(case: Path | int) -> list[Any]:
    problem, load_s = timed(fw.load if isinstance(case, Path) else large_day, case)
    result, solve_s = timed(problem.solve)
    with tempfile.TemporaryDirectory() as folder:
        problem.to_opendss(result, script := Path(folder) / "replay.dss")
        (lowest_pu, highest_pu, most_a), replay_s = timed(replayed, script)
    seconds, extremes = load_s + solve_s, f"{lowest_pu:.5f} to {highest_pu:.5f}"
    return [result.status, f"{result.objective:,.3f}", extremes, most_a, seconds, seconds / replay_s]


def run() -> Iterator[str]:
    masters = {name: DATA / master for name, master in MASTERS.items() if (DATA / master).exists()}
    rows = [[name, *flows(master)] for name, master in masters.items()]
    rows = rows or [["the `phases` example", *flows(example("phases").with_name("feeder.dss"))]]
    yield table(["Feeder", "Nodes", "Greatest difference, pu", "A flow, ms", "OpenDSS, ms", "Times as fast"], rows)
    spec, name = reference_case("street", "phases")
    cases: dict[str, Path | int] = {name: spec}
    cases |= {f"IEEE 8500, {steps} steps": steps for steps in (24, 96) if "IEEE 8500" in masters}
    rows = []
    for name, case in cases.items():
        figures, peak_mb = isolated(schedule, case)
        rows.append([name, *figures, round(peak_mb)])
    yield table(["Day", "Status", "Cost", "Voltages, pu", "Most A", "Seconds", "Times the replay", "Peak MB"], rows)
