"""Starts a run's process and holds it to its limits, so that whatever happens to it becomes a row."""

from __future__ import annotations

import contextlib
import errno
import json
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

NO_ROOM = 74  # the exit code of a worker that cannot write its row
_POLL_S = 0.02


@dataclass(frozen=True)
class Task:
    instance: str
    overrides: dict[str, Any]
    wall_limit_s: float
    memory_limit_mb: float


def _family(process: Any) -> list[Any]:
    with contextlib.suppress(psutil.Error):
        return [process, *process.children(recursive=True)]
    return []


def _memory_mb(processes: list[Any]) -> float:
    total = 0
    for process in processes:
        with contextlib.suppress(psutil.Error):
            total += process.memory_info().rss
    return total / 2**20


def supervise(task: Task) -> tuple[dict[str, Any], dict[str, str]]:
    """The row, and the hashes of the files that the run read. Memory is sampled, over the solver's processes too."""
    with (
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as name,  # on Windows a killed solver may hold a file
        (Path(name) / "log").open("w+", encoding="utf-8", errors="replace") as log,
    ):
        order, answer = Path(name) / "task.json", Path(name) / "row.json"
        order.write_text(json.dumps({"instance": task.instance, "overrides": task.overrides}), "utf-8")
        command = [sys.executable, "-P", "-m", "flexwright._bench.worker", str(order), str(answer)]
        process = psutil.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
        started, peak_mb, verdict, seen, polls = time.monotonic(), 0.0, "", [process], 0
        try:
            while process.poll() is None and not verdict:
                seen = (_family(process) or seen) if polls % 10 == 0 else seen  # listing children is slow
                peak_mb, polls = max(peak_mb, _memory_mb(seen)), polls + 1
                is_late = time.monotonic() - started > task.wall_limit_s
                verdict = "out_of_memory" if peak_mb > task.memory_limit_mb else "timed_out" if is_late else ""
                time.sleep(_POLL_S)
        finally:
            for member in {*seen, *_family(process)}:
                with contextlib.suppress(psutil.Error):
                    member.kill()
            process.wait()
        if process.returncode == NO_ROOM:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        if answer.exists() and not verdict and process.returncode == 0:
            found = json.loads(answer.read_bytes())
            return found["row"] | {"peak_mb": round(peak_mb)}, found["files"]
        log.seek(0)
        message = (
            "" if verdict else f"The process ended with code {process.returncode}. {''.join(log.readlines()[-1:])}"
        )
        return {"status": verdict or "crashed", "message": message.strip(), "peak_mb": round(peak_mb)}, {}
