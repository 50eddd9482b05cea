"""Whole commands.

Wall time from the start of the process to the written report: a first run with an empty cache, then the median of three
more. The baseline is a process that only imports NumPy, SciPy's sparse matrices and matplotlib's figure.
"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import flexwright as fw
from benchmarks.common import ROOT, example, reference_case, save_figure, table, timed


def seconds(arguments: list[str]) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as folder:
        options = {
            "cwd": folder,
            "env": os.environ | {"FLEXWRIGHT_CACHE": folder},
            "capture_output": True,
            "check": True,
        }
        first, *later = (timed(subprocess.run, [sys.executable, *arguments], **options)[1] for _ in range(4))
    return first, float(np.median(later))


def run() -> Iterator[str]:
    precool, name = reference_case("precool33", "precool")
    commands = {"`--help`": ["--help"], f"`solve` on {name}": ["solve", str(precool.resolve())], "`demo`": ["demo"]}
    commands |= {
        f"`solve` on `{name}`": ["solve", str(example(name))] for name in ("algebra", "wind", "ensembles", "hosting")
    }
    baseline_s = seconds(["-c", "import numpy, scipy.sparse, matplotlib.figure"])[1]
    found = {label: seconds(["-m", "flexwright", *arguments]) for label, arguments in commands.items()}
    rows = ([label, first_s, later_s, later_s / baseline_s] for label, (first_s, later_s) in found.items())
    yield table(["Command", "First run s", "Later runs s", f"Over the baseline of {baseline_s:.2f} s"], rows)

    with tempfile.TemporaryDirectory() as folder:  # the README's picture, from the README's spec
        (spec := Path(folder) / "spec.yaml").write_text(
            (ROOT / "README.md").read_text("utf-8").split("```")[1].removeprefix("yaml"), "utf-8"
        )
        figure = fw.load(spec).solve().plot()
    save_figure(
        figure,
        "commands.png",
        dpi=80,
        bbox_inches=figure.bbox_inches.from_bounds(0, figure.get_figheight() - 3.9, 13, 3.9),
    )
