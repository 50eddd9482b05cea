"""Turns seeds into trials, and runs them."""

import importlib
import importlib.util
import logging
import multiprocessing
import pkgutil
import tempfile
import traceback
import warnings
import zlib
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np

import flexwright as fw
from crosscheck import families
from crosscheck.trial import Trial
from crosscheck.variants import VARIANTS, draw_variant

FAMILIES = {
    module.name: importlib.import_module(f"{families.__name__}.{module.name}")
    for module in pkgutil.iter_modules(families.__path__)
}
# Seven backends and five variants, so 35 seeds in a row meet every pair.
BACKENDS = ("default", "highs", "pulp", "pyomo", "clarabel", "scip", "gurobi")
_EXTRAS = {"scip": "pyscipopt", "gurobi": "gurobipy"}


class Case(NamedTuple):
    family: str
    seed: int
    backend: str
    variant: str


class Outcome(NamedTuple):
    case: Case
    faults: list[tuple[str, str]]
    counts: Counter
    remarks: list[str]

    def lines(self):
        return [f"{' '.join(map(str, self.case))}: {kind}: {reason}" for kind, reason in self.faults]


def rotated(family, seed):
    backend = BACKENDS[seed % len(BACKENDS)]
    if backend in _EXTRAS and importlib.util.find_spec(_EXTRAS[backend]) is None:
        backend = "default"
    return Case(family, seed, backend, VARIANTS[seed % len(VARIANTS)])


def run_case(case):
    """The problem depends only on the family and the seed."""
    problem_rng, variant_rng = np.random.default_rng([zlib.crc32(case.family.encode()), case.seed]).spawn(2)
    backend = None if case.backend == "default" else case.backend
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        trial = Trial(problem_rng, backend, draw_variant(case.variant, variant_rng), Path(folder))
        trial.remarks.append(str(trial.variant))
        logging.disable(logging.WARNING)
        try:
            FAMILIES[case.family].check(trial)
        except fw.FlexwrightError as error:
            trial.counts["refused" if isinstance(error, fw.InputError) else "unproven"] = 1
            trial.remarks.append(f"{type(error).__name__}: {error}")
        except Exception as error:
            trial.faults.append(("traceback", f"{error!r:.200}"))
            trial.remarks.append(traceback.format_exc())
        finally:
            logging.disable(logging.NOTSET)
    trial.counts.update(problems=1, failed=int(bool(trial.faults)))
    return Outcome(case, trial.faults, trial.counts, trial.remarks)


def run_cases(cases, *, processes=1):
    """Yields each case's outcome, in order."""
    if processes == 1:
        yield from map(run_case, cases)
        return
    # Unlike a Pool, the executor raises if a solver takes its process down.
    with ProcessPoolExecutor(processes, multiprocessing.get_context("spawn")) as executor:
        yield from executor.map(run_case, cases, chunksize=4)


def tally(outcomes):
    """The counts of each family, and how many problems show each kind of fault."""
    counts, kinds = {}, Counter()
    for outcome in outcomes:
        counts.setdefault(outcome.case.family, Counter()).update(outcome.counts)
        kinds.update({kind for kind, _ in outcome.faults})
    return counts, kinds
