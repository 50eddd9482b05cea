"""A result as files, and those files as a result again."""

from __future__ import annotations

import dataclasses
import hashlib
import json
from pathlib import Path
from typing import Any

import numpy as np

from flexwright._checking.verification import Certificate, Verification
from flexwright._results.record import ResultRecord
from flexwright._results.schedule import Schedule
from flexwright.compilers._passes import PassRecord
from flexwright.dsl._base.errors import InputError
from flexwright.dsl._base.output import to_json
from flexwright.dsl._data.files import read_bytes

RESULT_FORMAT = 1


def result_files(result: ResultRecord, report: str) -> dict[str, str | None]:
    """The content of each file by its name, and `None` for one that must not be there."""
    schedule = result._schedule.to_csv() if result._schedule else None
    public = {item.name: getattr(result, item.name) for item in dataclasses.fields(result) if item.name[0] != "_"}
    record = {
        "format": RESULT_FORMAT,
        **public,
        "drawing": {"schedule": result._schedule and result._schedule.outline(), "charts": result._charts},
        "schedule_sha256": schedule and hashlib.sha256(schedule.encode()).hexdigest(),
    }
    return {"schedule.csv": schedule, "report.html": report, "result.json": to_json(record)}


def read_result(folder: str | Path) -> ResultRecord:
    folder = Path(folder).parent if Path(folder).name == "result.json" else Path(folder)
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
    if digest is not None:
        text = read_bytes(folder / "schedule.csv").replace(b"\r\n", b"\n")
        if hashlib.sha256(text).hexdigest() != digest:
            raise InputError(
                f"{folder / 'schedule.csv'} is not the schedule of this result. Use `verify` on an edited one."
            )
        schedule = Schedule.from_csv(text.decode(), drawing["schedule"])
    certificates = [Certificate(**found) for found in record["verification"]["certificates"]]
    record["verification"] = Verification(**record["verification"] | {"certificates": certificates})
    record["passes"] = [PassRecord(**found) for found in record["passes"]]
    record["variables"] = _arrays(record["variables"])
    if record["decomposition"]:
        record["decomposition"]["prices_per_kwh"] = _arrays(record["decomposition"]["prices_per_kwh"])
    return ResultRecord(**record, _schedule=schedule, _charts=_arrays(drawing["charts"]))


def _arrays(lists: dict[str, Any]) -> dict[str, Any]:
    arrays = {name: np.array(values) for name, values in lists.items()}
    return {
        name: array.astype(float) if array.dtype == object else array for name, array in arrays.items()
    }  # null is NaN
