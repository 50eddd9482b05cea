"""A result as files, and those files as a result again."""

from __future__ import annotations

import dataclasses
import hashlib
import json
from pathlib import Path
from typing import Any

import numpy as np

from flexwright._checking.verification import Certificate, Verification
from flexwright._results.duals import Duals
from flexwright._results.labelling import Labelling
from flexwright._results.record import ResultRecord
from flexwright._results.schedule import Schedule
from flexwright._results.sessions import SESSIONS_FILE, SESSIONS_OPENING, sessions_csv
from flexwright._results.step_table import StepTable
from flexwright.compilers._passes import PassRecord
from flexwright.dsl._base.errors import InputError
from flexwright.dsl._base.folder_lock import locked
from flexwright.dsl._base.output import replace_files, to_json
from flexwright.dsl._base.progress import log
from flexwright.dsl._data.files import read_bytes

RESULT_FORMAT = 1
_TABLE_FILES = {
    "voltages_pu": "voltages_pu.csv",
    "loadings": "loadings.csv",
    "losses_kw": "losses_kw.csv",
    "substation_kw": "substation_kw.csv",
    "prices_per_kwh": "nodal_prices_per_kwh.csv",  # a user's tariff may well have the shorter name
    "unbalance": "unbalance.csv",
    "control_positions": "control_positions.csv",
}
# Files that a user may well have under the same name, and how ours begin.
_OPENINGS = {
    SESSIONS_FILE: SESSIONS_OPENING,
    "unbalance.csv": b"step,time,scenario,",
    "control_positions.csv": b"step,time,scenario,",
}


def result_files(result: ResultRecord, report: str) -> dict[str, str | None]:
    """The content of each file by its name, and `None` for one that must not be there."""
    schedule = result._schedule.to_csv() if result._schedule else None
    tables = {name: table.to_csv(result._schedule or Schedule()) for name, table in result._tables.items()}
    public = {item.name: getattr(result, item.name) for item in dataclasses.fields(result) if item.name[0] != "_"}
    record = {
        "format": RESULT_FORMAT,
        **public,
        **({"duals": duals.values, "duals_for": duals.hold_for} if (duals := result._duals) else {}),
        **({"sessions": result._sessions} if result._sessions else {}),
        "drawing": {
            "schedule": result._schedule and result._schedule.outline(),
            "charts": result._charts,
            "labelling": vars(result._labelling),
            **({"dual_axes": duals.axes} if duals else {}),
            "tables_sha256": {name: _sha256(text) for name, text in tables.items()},
        },
        "schedule_sha256": schedule and _sha256(schedule),
    }
    table_files = {file: tables.get(name) for name, file in _TABLE_FILES.items()}
    table_files[SESSIONS_FILE] = sessions_csv(result._sessions) if result._sessions else None
    return {"schedule.csv": schedule, **table_files, "report.html": report, "result.json": to_json(record)}


def write_result(folder: Path, files: dict[str, str | None]) -> dict[str, str | None]:
    """Returns what was written. A user's own file with the name of one of our tables survives."""
    foreign = [name for name in files if _is_foreign(folder / name)]
    for name in filter(files.get, foreign):
        message = "%s is no result, so it was left as it is. Save to another folder to get that table."
        log.warning(message, folder / name)
    files = {name: content for name, content in files.items() if name not in foreign}
    replace_files(folder, files)
    return files


def _is_foreign(path: Path) -> bool:
    return path.name in _OPENINGS and path.is_file() and not read_bytes(path).startswith(_OPENINGS[path.name])


def _sha256(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def read_result(folder: str | Path) -> ResultRecord:
    folder = Path(folder).parent if Path(folder).name == "result.json" else Path(folder)
    with locked(folder):
        return _read(folder)


def _read(folder: Path) -> ResultRecord:
    content = read_bytes(folder / "result.json")
    try:
        record = json.loads(content)
        if record.pop("format") != RESULT_FORMAT:
            raise InputError(f"{folder} holds a result of a newer Flexwright. Upgrade to open it.")
        return _rebuilt(record, folder)
    except (ValueError, LookupError, TypeError, AttributeError):
        raise InputError(f"{folder / 'result.json'} is damaged, or is no result. Solve again.") from None


def _rebuilt(record: dict[str, Any], folder: Path) -> ResultRecord:
    drawing, digest, schedule = record.pop("drawing"), record.pop("schedule_sha256"), None
    tables = {}
    if digest is not None:
        text = _unchanged(folder / "schedule.csv", digest, "schedule", "Use `verify` on an edited one.")
        schedule = Schedule.from_csv(text, drawing["schedule"])
        tables = _read_tables(folder, drawing.get("tables_sha256", {}), schedule)
    certificates = [Certificate(**found) for found in record["verification"]["certificates"]]
    record["verification"] = Verification(**record["verification"] | {"certificates": certificates})
    record["passes"] = [PassRecord(**found) for found in record["passes"]]
    record["variables"] = _arrays(record["variables"])
    if record["decomposition"]:
        record["decomposition"]["prices_per_kwh"] = _arrays(record["decomposition"]["prices_per_kwh"])
    if "duals" in record:
        values = {
            name: None if found is None else np.array(found, float) for name, found in record.pop("duals").items()
        }
        record["_duals"] = Duals(values, drawing["dual_axes"], record.pop("duals_for"))
    record["_sessions"] = record.pop("sessions", {})
    record["_labelling"] = Labelling(**drawing.get("labelling", {}))
    texts = {name: value for name, value in drawing["charts"].items() if isinstance(value, str)}
    return ResultRecord(**record, _schedule=schedule, _tables=tables, _charts=_arrays(drawing["charts"]) | texts)


def _read_tables(folder: Path, digests: dict[str, str], schedule: Schedule) -> dict[str, StepTable]:
    tables = {}
    for name, digest in digests.items():
        if (path := folder / _TABLE_FILES[name]).exists() and not _is_foreign(path):
            text = _unchanged(path, digest, "table", "Move it away, or solve again.")
            tables[name] = StepTable.from_csv(text, schedule)
        else:  # an archive may keep only result.json and schedule.csv
            log.warning(
                "%s is %s, so the result has no `%s`.", path, "another file" if path.exists() else "missing", name
            )
    return tables


def _unchanged(path: Path, digest: str, what: str, remedy: str) -> str:
    text = read_bytes(path).replace(b"\r\n", b"\n").decode(errors="replace")
    if _sha256(text) != digest:
        raise InputError(f"{path} is not the {what} of this result. {remedy}")
    return text


def _arrays(lists: dict[str, Any]) -> dict[str, Any]:
    arrays = {name: np.array(values) for name, values in lists.items()}
    return {
        name: array.astype(float) if array.dtype == object else array for name, array in arrays.items()
    }  # null is NaN
