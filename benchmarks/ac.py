"""The AC model against Ipopt.

Four days of 24 steps on the 33-bus feeder, with buildings, PV and a battery: against a voltage floor (`precool33`),
against a ceiling (`solar33`), with inverters (`voltvar33`), and with five rated ties closed (`meshed33`). Ipopt gets
the same problem through CasADi, in rectangular voltages with exact sparse derivatives, from a flat start and at its
default tolerances. Its battery may charge and discharge at once. Both optima are local.

Seconds run from building the model to the solution, as the median of three runs; Flexwright's include its own AC check.
The cost of a Flexwright schedule and its worst breach, in pu of voltage or as a share of a rating, are pandapower's.
"""

from collections.abc import Callable, Iterator
from pathlib import Path
from statistics import median
from typing import Any

import casadi

import flexwright as fw
from benchmarks._ac_baselines import Day, check_with_pandapower, solve_with_ipopt
from benchmarks.common import ROOT, reference_case, table, timed

MODELS = {"ac": "`ac`", "lindistflow": "`lindistflow` with repair"}


def thrice(solve: Callable[[Any], Any], read: Callable[[], Any]) -> tuple[Any, float]:
    values, seconds = zip(*(timed(solve, read()) for _ in range(3)), strict=True)
    return values[0], median(seconds)


def our_figures(spec: Path, model: str, ipopt_cost: float) -> list[Any]:
    try:
        result, seconds = thrice(fw.Problem.solve, lambda: fw.load(spec, {"feeder.model": model}))
    except fw.InputError:  # LinDistFlow has no loops
        return ["refused", None, None, None, None]
    if result.objective is None:
        return [result.status, None, None, None, seconds]
    cost, breach = check_with_pandapower(Day(spec), result.schedule)
    return [result.status, f"{cost:,.3f}", f"{100 * (cost / ipopt_cost - 1):+.4f}", f"{breach:.1g}", seconds]


def compare(name: str, spec: Path) -> Iterator[list[Any]]:
    cost, seconds = thrice(solve_with_ipopt, lambda: Day(spec))
    yield [f"`{name}`", "Ipopt", "solved", f"{cost:,.3f}", None, None, seconds]
    for model, label in MODELS.items():
        yield ["", label, *our_figures(spec, model, cost)]


def run() -> Iterator[str]:
    precool, source = reference_case("precool33", "precool")
    specs = {"precool33": precool}
    specs |= {name: ROOT / "benchmarks" / "cases" / name / "spec.yaml" for name in ("solar33", "voltvar33", "meshed33")}
    yield f"The first case is {source}, and the others are in `benchmarks/cases`. CasADi is {casadi.__version__}."
    header = ["Case", "Method", "Status", "Cost", "Above Ipopt %", "Worst breach", "Seconds"]
    yield table(header, (row for name, spec in specs.items() for row in compare(name, spec)))
