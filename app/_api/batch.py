"""Solves many specs: it goes on past one that fails, and a second run does only what is left."""

from __future__ import annotations

import csv
import hashlib
import io
import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from flexwright._api.file_names import distinct_names
from flexwright._api.loader import load, spec_name
from flexwright._results.files import write_result
from flexwright._results.record import exit_code
from flexwright._results.schedule import as_text_cell
from flexwright.dsl._base.errors import FlexwrightError
from flexwright.dsl._base.executor import on_cluster, run_each
from flexwright.dsl._base.output import replace_files, to_json
from flexwright.dsl._base.progress import log
from flexwright.dsl._base.version import __version__
from flexwright.dsl._data.files import noting_files

_COLUMNS = ("name", "spec", "exit_code", "status", "objective", "secure", "message")


def sha256(path: Path) -> str:
    try:
        return hashlib.sha256(path.read_bytes()).hexdigest()
    except OSError:
        return ""


def as_csv(columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> str:
    writer = csv.writer(buffer := io.StringIO(), lineterminator="\n")
    writer.writerow(columns)
    writer.writerows(
        [as_text_cell(cell) if isinstance(cell, str) else cell for cell in map(row.get, columns)] for row in rows
    )
    return buffer.getvalue()


class Journal:
    """Finished work, with hashes of the files that it read and wrote, so that it is skipped only while they stand."""

    def __init__(self, path: Path) -> None:
        self._path = path
        try:
            self._entries: dict[str, Any] = dict(json.loads(path.read_bytes())[__version__])
        except (OSError, ValueError, LookupError, TypeError):
            self._entries = {}

    def finished(self, key: str) -> dict[str, Any] | None:
        entry = self._entries.get(key)
        return (
            entry["row"]
            if entry and all(sha256(Path(file)) == digest for file, digest in entry["files"].items())
            else None
        )

    def note(self, key: str, row: Mapping[str, Any], files: Mapping[str, str]) -> None:
        self._entries[key] = {"row": row, "files": files}
        replace_files(self._path.parent, {self._path.name: to_json({__version__: self._entries})})


@dataclass(frozen=True)
class _Job:
    spec: Path
    overrides: Mapping[str, Any]


def _solve(job: _Job) -> tuple[dict[str, Any], dict[str, str | None], dict[str, str]]:
    """The outputs come back as text, so that only the caller writes."""
    with noting_files() as inputs:
        result = load(job.spec, job.overrides).solve()
    if result._interrupted:
        raise KeyboardInterrupt
    row = {
        "exit_code": exit_code(result),
        "status": result.status,
        "objective": result.objective,
        "secure": result.verification.secure,
    }
    return row | {"message": " ".join(result.notes)}, result._files(), inputs


def _hashes(folder: Path, texts: Mapping[str, str | None]) -> dict[str, str]:
    """Of what this run wrote, since another may have replaced the files already."""
    return {
        str(folder / name): "" if text is None else hashlib.sha256(text.encode()).hexdigest()
        for name, text in texts.items()
    }


def solve_each(
    specs: Sequence[Path], folder: Path, overrides: Mapping[str, Any], cluster: str | None
) -> Iterator[dict[str, Any]]:
    jobs = [_Job(path, overrides) for path in dict.fromkeys(spec.resolve() for spec in specs)]
    names = distinct_names((spec_name(job.spec) for job in jobs), ("summary.csv", ".journal.json"))
    journal, keys = (
        Journal(folder / ".journal.json"),
        [repr((name, job)) for name, job in zip(names, jobs, strict=True)],
    )
    rows = [journal.finished(key) for key in keys]
    yield from (row | {"resumed": True} for row in rows if row)
    left = [position for position, row in enumerate(rows) if row is None]
    rows = [
        row or {"name": name, "spec": str(job.spec), "status": "not run"}
        for row, name, job in zip(rows, names, jobs, strict=True)
    ]
    replace_files(folder, {"summary.csv": as_csv(_COLUMNS, filter(None, rows))})
    with on_cluster(cluster):
        for done, (at, outcome) in enumerate(run_each(_solve, (jobs[position] for position in left)), start=1):
            position = left[at]
            row: dict[str, Any] = {"name": names[position], "spec": str(jobs[position].spec)}
            if isinstance(outcome, Exception):
                message = (
                    str(outcome) if isinstance(outcome, FlexwrightError) else f"{type(outcome).__name__}: {outcome}"
                )
                row |= {"exit_code": 2, "status": "error", "objective": None, "secure": None, "message": message}
            else:
                row, own = row | outcome[0], (folder / names[position]).resolve()
                written = write_result(own, outcome[1])
                if row["status"] != "no_solution":  # more time or a quieter machine may still find one
                    journal.note(keys[position], row, outcome[2] | _hashes(own, written))
            rows[position] = row
            replace_files(folder, {"summary.csv": as_csv(_COLUMNS, filter(None, rows))})
            log.info("Finished %d of %d specs", done, len(left))
            yield row | {"resumed": False}


def solve_many(
    specs: Iterable[str | Path],
    folder: str | Path,
    *,
    overrides: Mapping[str, Any] | None = None,
    cluster: str | None = None,
) -> Any:
    """Solve many specs, and return a DataFrame like their `summary.csv`. One that fails does not stop the rest.

    A spec whose files and settings have not changed since it was last solved into `folder` is skipped.

    Args:
        specs: The paths of the spec files.
        folder: Gets `summary.csv`, and a folder of results for each spec.
        overrides: Values that replace a spec's, by dotted key, such as `{"verify.repair": False}`. Default: none.
        cluster: The address of a Dask scheduler, to send independent work to. Default: this machine.
    """
    import pandas as pd

    rows = solve_each([Path(spec) for spec in specs], Path(folder), overrides or {}, cluster)
    return pd.DataFrame(rows, columns=[*_COLUMNS, "resumed"]).sort_values("name", ignore_index=True)
