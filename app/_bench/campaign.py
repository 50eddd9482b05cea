"""Every instance under every combination of settings, with what is already done skipped."""

from __future__ import annotations

import errno
import itertools
import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from flexwright._api.batch import Journal, as_csv
from flexwright._api.loader import spec_name
from flexwright._bench.comparison import Row, configuration, flag_disagreements, standings
from flexwright._bench.families import find_instance
from flexwright._bench.supervisor import Task, supervise
from flexwright.backends._backend import BACKENDS
from flexwright.backends._names import unique
from flexwright.dsl._base.errors import InputError
from flexwright.dsl._base.executor import on_cluster, run_each
from flexwright.dsl._base.output import replace_files
from flexwright.dsl._base.progress import log

COLUMNS = (
    *("instance", "solver", "formulation", "method", "settings", "seed"),
    *("status", "finished", "objective", "bound", "gap", "disagrees", "variables", "binaries", "rows", "nonzeros"),
    *("train_s", "compile_s", "first_point_s", "solve_s", "peak_mb"),
    *("audit", "approximated", "ac_secure", "ac_cost", "versions", "message"),
)
DEFAULT_INSTANCES = ("algebra", "precool", "wind", "regulation:12", "ensembles:1")
DEFAULT_SOLVERS = ("highs", "pulp", "clarabel", "scip", "gurobi")
_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.ENOENT)  # the last is tempfile's, if no folder takes a file
_SPARE_S = 60.0  # beyond the time limit, for starting, training and the AC check


def _plan(
    instances: Sequence[str], solvers: Sequence[str], choices: Mapping[str, Sequence[Any]], seeds: int
) -> Iterator[tuple[Row, str, dict[str, Any]]]:
    specs = [find_instance(instance)[0] for instance in instances]
    is_file = [Path(instance).is_file() for instance in instances]
    names = unique(
        spec_name(spec) if file else instance for instance, spec, file in zip(instances, specs, is_file, strict=True)
    )
    for solver in solvers:
        BACKENDS.load(solver.partition(":")[0])
    for at, solver, seed, *values in itertools.product(range(len(names)), solvers, range(seeds), *choices.values()):
        settings, (backend, _, inner) = dict(zip(choices, values, strict=True)), solver.partition(":")
        varied = {
            key: value
            for key, value in settings.items()
            if len(choices[key]) > 1 or key in ("solve.formulation", "risk.method")
        }
        row = {"instance": names[at], "solver": solver, "seed": seed}
        row |= {"formulation": varied.pop("solve.formulation", ""), "method": varied.pop("risk.method", "")}
        row["settings"] = " ".join(f"{key}={value}" for key, value in varied.items())
        overrides = {
            "verify.repair": False,
            **settings,
            "solve.backend": backend,
            "solve.solver": inner or None,
            "solve.seed": seed,
        }
        yield row, str(specs[at]) if is_file[at] else instances[at], overrides


def run_campaign(
    instances: Sequence[str],
    folder: Path,
    solvers: Sequence[str],
    choices: Mapping[str, Sequence[Any]],
    seeds: int,
    limits: tuple[float, float],
    cluster: str | None,
) -> list[Row]:
    """`limits` are seconds and MB."""
    from flexwright._bench.page import render_bench

    plan = list(
        _plan(
            list(dict.fromkeys(instances or DEFAULT_INSTANCES)),
            list(dict.fromkeys(solvers or DEFAULT_SOLVERS)),
            choices,
            seeds,
        )
    )
    if not plan or not min(limits) > 0:
        raise InputError("there is nothing to run. Give at least one seed and value, and limits above 0.")
    tasks = [
        Task(instance, overrides | {"solve.time_limit_s": limits[0]}, limits[0] + _SPARE_S, limits[1])
        for _, instance, overrides in plan
    ]
    try:
        keys = [json.dumps(vars(task), sort_keys=True) for task in tasks]
    except TypeError:
        raise InputError(
            "each run is its own process, so values must be plain data. Pass files by their paths."
        ) from None
    journal = Journal(folder / ".journal.json")
    rows = [
        labels | (journal.finished(key) or {"status": "not run"})
        for (labels, _, _), key in zip(plan, keys, strict=True)
    ]
    left = [position for position, row in enumerate(rows) if row["status"] == "not run"]
    replace_files(folder, {"bench.html": None, "bench.csv": as_csv(COLUMNS, rows)})
    with on_cluster(cluster):
        for done, (at, outcome) in enumerate(run_each(supervise, (tasks[position] for position in left)), start=1):
            if isinstance(outcome, OSError) and outcome.errno in _FULL:  # which says nothing about the solver
                raise InputError(f"cannot use the temporary folder: {outcome.strerror}. Make room, or set TMPDIR.")
            found, files = (
                ({"status": "crashed", "message": str(outcome)}, {}) if isinstance(outcome, Exception) else outcome
            )
            (row := rows[left[at]]).update(found)
            if found["status"] not in ("error", "crashed"):  # a licence or a file may be there next time
                journal.note(keys[left[at]], found, files)
            replace_files(folder, {"bench.csv": as_csv(COLUMNS, rows)})
            log.info("%d of %d: %s with %s: %s", done, len(left), row["instance"], configuration(row), row["status"])
    flag_disagreements(rows)
    page = render_bench([dict.fromkeys(COLUMNS) | row for row in rows], standings(rows, limits[0]), limits[0])
    replace_files(folder, {"bench.html": page, "bench.csv": as_csv(COLUMNS, rows)})
    return rows


def bench(
    instances: Iterable[str | Path],
    folder: str | Path,
    *,
    solvers: Sequence[str] = (),
    vary: Mapping[str, Sequence[Any]] | None = None,
    seeds: int = 1,
    time_limit_s: float = 60.0,
    memory_limit_mb: float = 8000.0,
    cluster: str | None = None,
) -> Any:
    """Run each instance with each solver, seed and combination of settings, and return the table as a DataFrame.

    Args:
        instances: Spec files, names of examples, or `FAMILY:SIZE`. If empty, five bundled ones.
        folder: Gets `bench.csv` and `bench.html`. Runs that are finished there are skipped.
        solvers: Each `BACKEND` or `BACKEND:SOLVER`. Default: "highs", "pulp", "clarabel", "scip" and "gurobi".
        vary: The values to try, by dotted spec key, such as `{"risk.method": ["svc", "cvar"]}`. Default: none.
        seeds: How many seeds to run, counted from 0. Default: 1.
        time_limit_s: For each solve, in seconds; its process is killed a minute later. Default: 60.
        memory_limit_mb: The memory at which a run is killed, in MB. Default: 8000.
        cluster: The address of a Dask scheduler, to send independent work to. Default: this machine.
    """
    import pandas as pd

    rows = run_campaign(
        list(map(str, instances)), Path(folder), solvers, vary or {}, seeds, (time_limit_s, memory_limit_mb), cluster
    )
    return pd.DataFrame(rows, columns=COLUMNS)
