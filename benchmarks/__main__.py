"""Runs the benchmarks that are named, or all, and writes each one's page under docs/benchmarks."""

import importlib
import os
import platform
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

from benchmarks.common import PAGES
from flexwright.dsl._base.output import replace_files

NAMES = sorted(path.stem for path in Path(__file__).parent.glob("[a-z]*.py") if path.stem != "common")


def machine() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text("utf-8").splitlines() if cpuinfo.exists() else []
    cpu = next((line.split(": ")[1] for line in lines if line.startswith("model name")), platform.machine())
    return f"{os.cpu_count()} cores ({cpu}), Python {platform.python_version()}, HiGHS {version('highspy')}"


def write_page(name: str) -> None:
    module = importlib.import_module(f"benchmarks.{name}")
    title, _, method = str(module.__doc__).strip().partition("\n\n")
    parts = [f"# {title.rstrip('.')}", f"Written by `python -m benchmarks {name}` on {machine()}.", method]
    print(parts[0], flush=True)
    for part in module.run():
        print(f"\n{part}", flush=True)
        parts.append(part)
    replace_files(PAGES, {f"{name}.md": "\n\n".join(parts) + "\n"})


if __name__ == "__main__":
    sys.stdout.reconfigure(errors="replace")  # a Windows pipe has no Greek letters
    chosen = sys.argv[1:] or NAMES
    if unknown := set(chosen) - set(NAMES):
        sys.exit(f"There is no benchmark {unknown.pop()}. Choose from: {', '.join(NAMES)}.")
    if len(chosen) == 1:
        write_page(chosen[0])
    else:  # each in its own process, so that none warms another up
        sys.exit(max(abs(subprocess.call([sys.executable, "-m", "benchmarks", name])) for name in chosen))
