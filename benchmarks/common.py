"""Timing, memory and tables."""

import io
import multiprocessing
import os
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from flexwright.dsl._base.output import replace_files

ROOT = Path(__file__).resolve().parents[1]
PAGES = ROOT / "docs" / "benchmarks"


def example(name: str) -> Path:
    return ROOT / "app" / "examples" / name / "spec.yaml"


def reference_case(name: str, bundled: str) -> tuple[Path, str]:
    """A case whose data may not be shipped, if `FLEXWRIGHT_CASES` has it; else the bundled one of the same shape."""
    spec = Path(os.environ.get("FLEXWRIGHT_CASES", "")) / name / "spec.yaml"
    return (spec, f"the reference case `{name}`") if spec.exists() else (example(bundled), f"the `{bundled}` example")


def standard_errors(distribution: str, shape: tuple[int, ...], seed: int) -> np.ndarray:
    """Independent draws with mean 0 and standard deviation 1."""
    from scipy import stats

    law = {"gaussian": stats.norm(), "beta": stats.beta(2, 6), "weibull": stats.weibull_min(1.5)}[distribution]
    return (law.rvs(shape, random_state=seed) - law.mean()) / law.std()


def timed(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> tuple[Any, float]:
    started = time.perf_counter()
    return function(*arguments, **keywords), time.perf_counter() - started


def _with_peak(function: Callable[..., Any], arguments: tuple[Any, ...]) -> tuple[Any, float]:
    value = function(*arguments)
    status = Path("/proc/self/status")  # getrusage also counts the process that started this one
    if status.exists():
        return value, int(status.read_text("utf-8").split("VmHWM:")[1].split()[0]) / 1024
    if sys.platform == "win32":
        return value, psutil.Process().memory_info().peak_wset / 2**20
    import resource

    return value, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def isolated(function: Callable[..., Any], *arguments: Any, limit_s: float = 600) -> tuple[Any, float]:
    """The function's value from a fresh process, and that process's peak memory in MB."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        found = pool.apply_async(_with_peak, (function, arguments)).get(limit_s)
        pool.close()
        pool.join()  # a worker that is killed leaves its semaphores behind
    return found


def save_figure(figure: Any, name: str, **options: Any) -> None:
    figure.savefig(picture := io.BytesIO(), format="png", **options)
    replace_files(PAGES, {name: picture.getvalue()})


def work_s(result: Any) -> float:
    """Everything after reading the spec."""
    return float(sum(result.seconds.values()) - result.seconds["load"])


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    def cell(value: Any) -> str:
        return "–" if value is None else f"{value:,.2f}" if isinstance(value, float) else str(value)

    return "\n".join("| " + " | ".join(map(cell, row)) + " |" for row in (header, ["---"] * len(header), *rows))
