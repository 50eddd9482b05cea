"""Asks the solver itself what PuLP and Pyomo lose: why it stopped, whether it has a point, and its bound."""

from __future__ import annotations

import contextlib
import functools
import re
from pathlib import Path
from typing import Any, NamedTuple

import highspy
import numpy as np

from flexwright.backends import _gurobi, _highs, _scip
from flexwright.compilers._program import Stop


class Ending(NamedTuple):
    stop: Stop
    has_point: bool
    bound: float | None = None


def ending_of(model: Any, is_mixed_integer: bool) -> Ending | None:
    """From the model of HiGHS, Gurobi or SCIP. `None` for any other, and for a failure."""
    if isinstance(model, highspy.Highs):
        info, stop = model.getInfo(), _highs.STOPS.get(model.getModelStatus().name)
        has_point = stop == "optimal" or info.primal_solution_status == highspy.kSolutionStatusFeasible
        bound = info.mip_dual_bound
    elif hasattr(model, "SolCount"):
        stop, has_point, bound = _gurobi.stop_of(model), model.SolCount > 0, getattr(model, "ObjBound", -np.inf)
    elif hasattr(model, "getDualbound"):
        stop, has_point, bound = _scip.STOPS.get(model.getStatus()), model.getNSols() > 0, model.getDualbound()
    else:
        return None
    if stop is None:
        return None
    if stop in ("infeasible", "unbounded"):
        return Ending(stop, False)
    return Ending(stop, has_point, bound if is_mixed_integer and abs(bound) < 1e20 else None)


def glpk_ending(log: Path) -> Ending | None:
    """From the log of `glpsol`. The interfaces call a point at the time limit optimal, or its absence unknown."""
    text = log.read_text(errors="replace") if log.exists() else ""
    if re.search(r"HAS UNBOUNDED|HAS NO DUAL FEASIBLE", text):
        return Ending("unbounded", False)
    if re.search(r"HAS NO (PRIMAL |INTEGER )?FEASIBLE", text):
        return Ending("infeasible", False)
    if "INTEGER OPTIMAL SOLUTION FOUND" in text:
        return None
    # Such as "+  4321: mip =   1.2e+01 >=   7.0e+00  41.7% (90; 12)".
    progress = re.findall(r"^\+ *\d+: (?:mip =|>>>>>) +(not found yet|\S+) >= +(\S+)", text, re.MULTILINE)
    cost, bound = progress[-1] if progress else ("not found yet", "-inf")
    has_point, is_late = cost != "not found yet", "TIME LIMIT EXCEEDED" in text
    if not is_late and "GAP TOLERANCE REACHED" not in text:
        return None
    return Ending("limit" if is_late else "optimal", has_point, float(bound) if bound[-1].isdigit() else None)


def cancel(model: Any) -> None:
    for method in ("cancelSolve", "terminate", "interruptSolve"):  # HiGHS, Gurobi, SCIP
        with contextlib.suppress(Exception):  # it has no such method, or is not solving just now
            getattr(model, method)()


@functools.cache
def make_scip_interruptible() -> None:
    """The interfaces call `optimize`, which lets no other thread run. Only for a process of our own."""
    with contextlib.suppress(ImportError):
        import pyscipopt

        class Model(pyscipopt.Model):  # type: ignore[misc]
            def optimize(self) -> None:
                _scip.set_ipopt_options(self)
                self.optimizeNogil()

        pyscipopt.Model = Model
