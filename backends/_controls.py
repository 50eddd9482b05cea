"""The user's threads, log and native options, checked against the solver that is to get them."""

from __future__ import annotations

import re
import subprocess
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from flexwright.dsl._base.errors import InputError, suggestion, under
from flexwright.dsl._base.registry import optional_import
from flexwright.dsl._scheduling.options import NativeValue

_ALIASES = {"scip_py": "scip", "scip_direct": "scip", "gurobi_direct": "gurobi", "glpk_cmd": "glpk"}
_THREADS = {"highs": "threads", "clarabel": "max_threads", "gurobi": "Threads", "cbc": "threads"}

_REACHES_OUT = re.compile(
    r"file|^(write|read)_|/write|lib$|prefix$|^visual/|^record$|server|^(cs|wls|cloud|worker)|jobs$", re.IGNORECASE
)
_SETS_THE_LOG = re.compile(r"output_?flag|log_?to_?console|verbose", re.IGNORECASE)
_CHANGES_THE_PROBLEM = re.compile(
    r"solve_relaxation|objective_(bound|target)|infinite_(bound|cost)|(small|large)_matrix_value|user_\w+_scale"
    r"|cutoff|best(obj|bd)stop|optimalitytarget|limits/(primal|dual|objectivestop)|numerics/(infinity|hugeval)"
    r"|nomip|max(imize)?",
    re.IGNORECASE,
)
_TOLERANCE = re.compile(r"tol(erance)?$|^(reduced_)?tol_|epsilon$", re.IGNORECASE)
_LOOSEST = 1e-6  # the tolerance beyond which a solver's bound proves nothing

# These two are programs, whose command lines also read and write files. So only what steers a search is let through.
_CBC = """cliqueCuts combineSolutions costStrategy crash cutDepth cuts DivingCoefficient dualPivot dualTolerance
    feasibilityPump flowCoverCuts gomoryCuts greedyHeuristic heuristics integerTolerance knapsackCuts liftAndProjectCuts
    localTreeSearch maxNodes maxSolutions mixedIntegerRoundingCuts nodeStrategy passCuts passFeasibilityPump
    passTreeCuts perturbation preprocess presolve primalPivot primalTolerance probing proximitySearch randomCbcSeed
    randomSeed ratioGap reduceAndSplitCuts Rens Rins roundingHeuristic scaling sec strategy strongBranching threads
    trustPseudoCosts twoMirCuts zeroHalfCuts"""
_GLPK_FLAGS = """adv bestb bestp bfs bib clique cover cuts dfs drtom dual exact first flip fpump gomory last mir mostf
    norelax noscale nosteep pcost primal relax scale std steep xcheck"""
_GLPK_NUMBERS = {"mipgap": 0.0, "tmlim": 1, "memlim": 1}  # the least of each, in its type


@dataclass(frozen=True, eq=False)
class Controls:
    threads: int | None = None
    log: bool | str = False
    native: Mapping[str, NativeValue] = field(default_factory=dict)
    is_known: bool = True  # whether we know what the solver's options do

    @property
    def keeps_the_gap(self) -> bool:
        """Whether a bare "optimal" still means the gap that we asked for."""
        return not self.native or (self.is_known and not any("gap" in name.lower() for name in self.native))

    @property
    def keeps_bounds_true(self) -> bool:
        tolerances = (value for name, value in self.native.items() if _TOLERANCE.search(name))
        return all(isinstance(value, str) or value <= _LOOSEST for value in tolerances)


def family_of(solver: str) -> str:
    return _ALIASES.get(solver.lower(), solver.lower())


def with_threads(solver: str, threads: int | None, native: Mapping[str, NativeValue]) -> dict[str, Any]:
    """The native options, and the number of threads under the solver's name for it."""
    name = _THREADS.get(family_of(solver))
    return ({name: threads} if name and threads else {}) | dict(native)


def checked(backend: str, solver: str | None, asked: Controls) -> Controls:
    """With each option in the solver's own spelling and type. A plug-in checks its own."""
    is_interface = backend in ("pulp", "pyomo")
    family = family_of(solver or {"pulp": "cbc", "pyomo": "highs"}[backend]) if is_interface else backend
    if is_interface and family not in _CHECKS and (asked.threads or asked.native):
        raise InputError(
            f"the options of {solver} cannot be checked. Leave out `threads` and `native`, or use another solver.",
            ("native" if asked.native else "threads",),
        )
    if family in _CHECKS and family not in _THREADS and (asked.threads or 1) > 1:
        raise InputError(f"{family} runs on one thread. Leave this out, or use another solver.", ("threads",))
    native: dict[str, NativeValue] = {}
    for name, value in asked.native.items():
        with under("native", name):
            _refuse_unsafe(name)
            own, typed = _CHECKS[family](name, value) if family in _CHECKS else (name, value)
            _refuse_unsafe(own)
            if own in native:
                raise InputError(f"{own} is given twice. Remove one.")
            native[own] = typed
    return Controls(asked.threads, asked.log, native, family in _CHECKS)


def _refuse_unsafe(name: str) -> None:
    if _REACHES_OUT.search(name) or _SETS_THE_LOG.fullmatch(name):
        raise InputError("options for files, libraries, servers and output are refused. For a log, set `solve.log`.")
    if _CHANGES_THE_PROBLEM.fullmatch(name):
        raise InputError(
            "this would change the problem, which the solver sees scaled and shifted. State it in the model instead."
        )


def _spelled(solver: str, name: str, known: list[str]) -> str:
    if own := next((own for own in known if own.lower() == name.lower()), None):
        return own
    raise InputError(f"{solver} has no option {name!r} that can be set here. {suggestion(name, known)}")


def _bad_value(solver: str, name: str, value: NativeValue) -> InputError:
    return InputError(f"{solver} does not take {value!r} for {name}. See its manual for the type and range.")


def _typed(solver: str, name: str, value: NativeValue, default: object) -> NativeValue:
    """In the type of the default, since solvers would round a fraction or take any text for true."""
    if type(value) is type(default):
        return value
    if type(default) is float and type(value) is int:
        return float(value)
    if type(default) is int and type(value) is float and value.is_integer():
        return int(value)
    raise _bad_value(solver, name, value)


def _highs(name: str, value: NativeValue) -> tuple[str, NativeValue]:
    import highspy

    highs = highspy.Highs()
    highs.silent()
    status, default = highs.getOptionValue(name)
    if status != highspy.HighsStatus.kOk:  # the list lacks the newer options, so it is asked second
        name = _spelled("HiGHS", name, [own for own in dir(highs.getOptions()) if not own.startswith("_")])
        default = highs.getOptionValue(name)[1]
    value = _typed("HiGHS", name, value, default)
    if highs.setOptionValue(name, value) != highspy.HighsStatus.kOk:
        raise _bad_value("HiGHS", name, value)
    return name, value


def _clarabel(name: str, value: NativeValue) -> tuple[str, NativeValue]:
    import clarabel
    import numpy as np
    from scipy import sparse

    options = clarabel.DefaultSettings()
    name = _spelled("Clarabel", name, [own for own in dir(options) if not own.startswith(("_", "default", "pardiso"))])
    value, one = _typed("Clarabel", name, value, getattr(options, name)), sparse.eye_array(1, format="csc")
    if value in ("mkl", "panua"):
        raise InputError("this would load a library. Use qdldl or faer.")
    try:
        setattr(options, name, value)
        clarabel.DefaultSolver(one, np.ones(1), one, np.ones(1), [clarabel.NonnegativeConeT(1)], options)
    except Exception:  # Clarabel raises plain exceptions
        raise _bad_value("Clarabel", name, value) from None
    return name, value


def _scip(name: str, value: NativeValue) -> tuple[str, NativeValue]:
    model = optional_import("pyscipopt", "scip").Model()
    model.hideOutput()
    defaults = model.getParams()
    name = _spelled("SCIP", name, list(defaults))
    value = _typed("SCIP", name, value, defaults[name])
    try:
        model.setParam(name, value)
    except (ValueError, TypeError, OverflowError, LookupError):
        raise _bad_value("SCIP", name, value) from None
    return name, value


def _gurobi(name: str, value: NativeValue) -> tuple[str, NativeValue]:
    gurobipy = optional_import("gurobipy", "gurobi")
    name = _spelled("Gurobi", name, [own for own in dir(gurobipy.GRB.Param) if not own.startswith("_")])
    with gurobipy.Env(params={"OutputFlag": 0}) as environment, gurobipy.Model(env=environment) as model:
        _, kind, _, least, most, _ = model.getParamInfo(name)
        if kind is str:
            raise InputError("Gurobi's options with text name files and servers, and are refused. Remove it.")
        value = _typed("Gurobi", name, value, kind())
        if not least <= value <= most:  # Gurobi would move it into the range
            raise InputError(f"Gurobi takes {least:g} to {most:g} for {name}, not {value!r}.")
        try:
            model.setParam(name, value)
        except gurobipy.GurobiError:
            raise _bad_value("Gurobi", name, value) from None
    return name, value


def _cbc(name: str, value: NativeValue) -> tuple[str, NativeValue]:
    from flexwright.backends._cbc import find_cbc

    name = _spelled("CBC", name, _CBC.split())
    value = ("on" if value else "off") if isinstance(value, bool) else value
    command = [find_cbc(), f"-{name}", str(value), "-quit"]
    said = subprocess.run(command, capture_output=True, text=True, stdin=subprocess.DEVNULL, check=False).stdout
    if re.search(r"no match|illegal|valid range|possible options|unrecognized|invalid", said, re.IGNORECASE):
        raise _bad_value("CBC", name, value)
    return name, value


def _glpk(name: str, value: NativeValue) -> tuple[str, NativeValue]:
    name = _spelled("GLPK", name, [*_GLPK_FLAGS.split(), *_GLPK_NUMBERS])
    if name not in _GLPK_NUMBERS:
        if value is not True:
            raise InputError(f"{name} is a flag of GLPK. Set it to true, or leave it out.")
        return name, ""
    value = _typed("GLPK", name, value, _GLPK_NUMBERS[name])
    if float(value) < _GLPK_NUMBERS[name]:
        raise _bad_value("GLPK", name, value)
    return name, value


_CHECKS: dict[str, Callable[[str, NativeValue], tuple[str, NativeValue]]] = {
    "highs": _highs,
    "clarabel": _clarabel,
    "scip": _scip,
    "gurobi": _gurobi,
    "cbc": _cbc,
    "glpk": _glpk,
}
