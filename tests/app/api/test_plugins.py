import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT, write

SPEC = """
format: 1
horizon: {steps: 2, step: 1h}
tariff: {buy_per_kwh: [1, 2]}
devices: {car: {type: charger, max_kw: 10, energy_kwh: 8}}
surrogates: {wear: {file: wear.txt, kind: curve}}
random: {others: {samples: [1, 3]}}
constraints: {fuse: {require: "car.p_kw[0] + others <= 11", epsilon: 0.1, method: three_sigma}}
objective: {minimize: sum(wear(car.p_kw))}
solve: {backend: scipy}
"""


def test_all_four_plug_in_points_from_an_installed_package():
    shutil.copytree(ROOT / "tests/plugin", "source")
    install = [
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-index",
        "--no-build-isolation",
        "--target",
        "site",
        "./source",
    ]
    subprocess.run([sys.executable, *install], check=True, capture_output=True)
    write("wear.txt", "0 0\n2 1\n10 2\n")
    command = [sys.executable, "-m", "flexwright", "solve", write("spec.yaml", SPEC), "--out", "out"]
    subprocess.run(command, check=True, env=os.environ | {"PYTHONPATH": "site"})
    result = json.loads(Path("out/result.json").read_text("utf-8"))
    assert (result["status"], result["objective"]) == ("optimal", pytest.approx(6 * 1 + 2 * 2 + 1.5 + 1))
