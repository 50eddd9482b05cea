"""One run of a benchmark, as its own process: `python -m flexwright._bench.worker TASK.json ROW.json`."""

import json
import sys
from pathlib import Path
from typing import Any

from flexwright._api.loader import load
from flexwright._bench.families import find_instance
from flexwright._bench.supervisor import NO_ROOM
from flexwright.dsl._base.errors import FlexwrightError
from flexwright.dsl._base.output import to_json
from flexwright.dsl._data.files import noting_files


def measure(instance: str, overrides: dict[str, Any]) -> dict[str, Any]:
    spec, own_overrides = find_instance(instance)
    result = load(spec, own_overrides() | overrides).solve()
    check, has_point = result.verification, result.objective is not None
    return {
        "status": result.status,
        "finished": result.status != "no_solution"
        and (result.status != "feasible" or result.options["effort"] == "fast"),
        "objective": result.objective,
        "bound": result.bound,
        "gap": result.gap,
        **{name: result.size[name] for name in ("variables", "binaries", "rows", "nonzeros")},
        **{f"{stage}_s": result.seconds[stage] for stage in ("train", "compile", "solve")},
        "first_point_s": result._first_point_s,
        "audit": "passed" if has_point else "rejected" if any("rejected" in note for note in result.notes) else "",
        "approximated": any(record.guarantee in ("conservative", "relaxed") for record in result.passes),
        "ac_secure": check.secure,
        "ac_cost": check.cost,
        "versions": " ".join(f"{name}={version}" for name, version in result.versions.items()),
        "message": " ".join(result.notes),
    }


if __name__ == "__main__":
    with noting_files() as files:
        try:
            row = measure(**json.loads(Path(sys.argv[1]).read_bytes()))
        except FlexwrightError as error:
            row = {"status": "error", "message": str(error)}
    try:
        Path(sys.argv[2]).write_text(to_json({"row": row, "files": files}), encoding="utf-8")
    except OSError:
        sys.exit(NO_ROOM)
