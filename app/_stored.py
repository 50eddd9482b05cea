"""Opens a saved result again."""

from __future__ import annotations

import hashlib
import json
from pathlib import Path
from typing import Any

import numpy as np

from flexwright._result import RESULT_FORMAT, Result
from flexwright._schedule import Schedule
from flexwright._verification import Certificate, Verification
from flexwright.compilers._passes import PassRecord
from flexwright.dsl._data.files import read_bytes
from flexwright.dsl._errors import InputError


def load_result(folder: str | Path) -> Result:
    """Open what `Result.save` or `flexwright solve` wrote to `folder`."""
    folder = Path(folder).parent if Path(folder).name == "result.json" else Path(folder)
    content = read_bytes(folder / "result.json")
    try:
        record = json.loads(content)
        if record.pop("format") != RESULT_FORMAT:
            raise InputError(f"{folder} holds a result of a newer Flexwright. Upgrade to open it.")
        return _rebuilt(record, folder)
    except (ValueError, LookupError, TypeError, AttributeError):
        raise InputError(f"{folder / 'result.json'} is damaged, or is no result. Solve again.") from None


def _rebuilt(record: dict[str, Any], folder: Path) -> Result:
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
    return Result(**record, _schedule=schedule, _charts=_arrays(drawing["charts"]))


def _arrays(lists: dict[str, Any]) -> dict[str, Any]:
    arrays = {name: np.array(values) for name, values in lists.items()}
    return {
        name: array.astype(float) if array.dtype == object else array for name, array in arrays.items()
    }  # null is NaN
