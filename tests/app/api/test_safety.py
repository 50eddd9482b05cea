import json
import random
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from support import EXAMPLES, fault_of, needing, write

import flexwright as fw

HOSTILE = "=cmd|'<script>alert(1)</script>\n$\\x$"


def test_names_stay_text():
    problem = fw.Problem(fw.Horizon(steps=2, step="1h"), tariff=fw.Tariff(buy_per_kwh=1))
    problem.add(HOSTILE, fw.Battery(bus="@bus", capacity_kwh=1, max_kw=1))
    problem.solve().save("out")
    assert "<script" not in Path("out/report.html").read_text("utf-8")
    assert "\"'=cmd|" in Path("out/schedule.csv").read_text("utf-8")
    assert ",'@bus," in Path("out/schedule.csv").read_text("utf-8")
    assert fw.load_result("out").schedule.device[0] == HOSTILE


BOMB = "format: 1\na0: &a0 [1, 1, 1, 1, 1, 1, 1, 1, 1]\n" + "".join(
    f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}]\n" for n in range(12)
)
ALGEBRA = "format: 1\nvariables: {x: {size: 100000}}\n"


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("format: 1\n" + "#" * 5_000_000, "larger than the limit"),
        (BOMB, "expands to more than"),
        ("format: 1\na: &a [*a]", "nested more than"),
        ("format: 1\na: " + "[" * 5000 + "]" * 5000, "nested more than"),
        (ALGEBRA + "objective: {minimize: " + "-" * 500 + "1}", "nested more than"),
        (ALGEBRA + "objective: {minimize: " + "(" * 5000 + "1" + ")" * 5000 + "}", "formula"),
        ("format: 1\nvariables: {x: {size: [100000, 100000]}}", "over the limit"),
        (ALGEBRA + "objective: {minimize: 'sum(x[:, None] + x)'}", "over the limit"),
        (ALGEBRA + "objective: {minimize: 'sum(sum(x) + x)'}", "over the limit"),
        ("format: 1\nhorizon: {steps: 100000000, step: 1s}", "less than or equal to"),
    ],
    ids=range(10),
)
def test_limits(spec, message):
    assert message in fault_of(spec)


VALUES = [
    "",
    "-1",
    "0",
    "1e999",
    ".nan",
    "true",
    "null",
    "[]",
    "{}",
    "[1]",
    "[[1, 2], [3]]",
    "x",
    "'7'",
    "{a: 1}",
    "[a, b]",
    "1h",
    "*y",
    "2.5",
]
TOKENS = [
    "x",
    "w",
    "y",
    "cell.p_kw",
    "cell",
    "0",
    "1",
    "-1",
    "2.5",
    "1e308",
    "(",
    ")",
    "[",
    "]",
    ",",
    ":",
    "+",
    "-",
    "*",
    "/",
    "@",
    "**",
    "<=",
    ">=",
    "==",
    ".",
    "T",
    "sum(",
    "abs(",
    "norm(",
    "maximum(",
    "stack(",
    "reshape(",
    "axis=",
    "None",
    "...",
]


def only_clear_errors(spec):
    try:
        fw.load(spec)._check()
    except fw.InputError as error:
        assert str(error)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["algebra", "precool", "ensembles", "wind"])
def test_fuzzed_specs(name):
    rng, folder = random.Random(name), EXAMPLES / name
    text = re.sub(r"\w+\.csv", lambda found: str(folder / found[0]), (folder / "spec.yaml").read_text("utf-8")).replace(
        "method: svc", "method: box"
    )
    spots = [found.span() for found in re.finditer(r"[\w./-]+|\[[^\[\]]*\]|\{[^{}]*\}|(?<=: )[\[{].*|[:,]", text)]
    for _ in range(80):
        start, end = rng.choice(spots)
        only_clear_errors(write("spec.yaml", text[:start] + rng.choice(VALUES) + text[end:]))


@pytest.mark.filterwarnings("ignore")
def test_fuzzed_formulas():
    rng, forms = (
        random.Random(0),
        ["{} + {}", "{} * {}", "{} @ {}", "{} / {}", "{}**{}", "{}[{}]", "{}[{}:]", "[{}, {}]", "({}).T - {}"],
    )
    forms += [f"{name}({{}}, {{}})" for name in ("sum", "mean", "maximum", "stack", "concatenate", "reshape")] + [
        "norm({}) - abs({})"
    ]

    def formula(depth):
        return (
            rng.choice(forms).format(formula(depth - 1), formula(rng.randrange(depth)))
            if depth
            else rng.choice(TOKENS[:10])
        )

    head = "format: 1\nhorizon: {steps: 2, step: 1h}\ndevices: {cell: {type: battery, capacity_kwh: 1, max_kw: 1}}\n"
    head += (
        "variables: {x: {size: 2, lower: 0, upper: 1}, y: {}}\n"
        "random: {w: {mean: [0, 0], cov: [[1, 0], [0, 1]]}}\n"
        "risk: {epsilon: 0.1, method: gaussian}\n"
    )
    for case in range(500):
        text = (
            formula(rng.randrange(1, 4)) + " <= 1" if case % 4 else " ".join(rng.choices(TOKENS, k=rng.randrange(1, 9)))
        )
        only_clear_errors(write("spec.yaml", head + f"constraints: {{c: {json.dumps(text)}}}"))


@pytest.mark.skipif(sys.platform == "win32", reason="Ctrl-C cannot be sent to one process there")
@pytest.mark.parametrize("backend", ["highs", "pulp", needing("pyscipopt", "scip")])
def test_ctrl_c_keeps_the_best_point_and_leaves_no_child(backend):
    weights = np.random.default_rng(0).integers(100, size=(6, 50))
    variables = {"x": {"size": 50, "lower": 0, "upper": 1, "integer": True}}
    miss = f"sum(abs({weights.tolist()} @ x - {(weights.sum(axis=1) // 2).tolist()}))"
    write("spec.yaml", json.dumps({"format": 1, "variables": variables, "objective": {"minimize": miss}}))
    command = [sys.executable, "-m", "flexwright", "solve", "spec.yaml", "--backend", backend, "--out", "out"]
    with subprocess.Popen(
        command,
        stderr=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while "Searching the tree" not in process.stderr.readline():
            assert process.poll() is None
        time.sleep(2)
        children = psutil.Process(process.pid).children(recursive=True)
        process.send_signal(signal.SIGINT)
        printed, _ = process.communicate(timeout=30)
    assert "Stopped by Ctrl-C: this is the best audited point" in printed
    assert fw.load_result("out").status == "feasible"
    assert (bool(children), any(child.is_running() for child in children)) == (backend == "pulp", False)


def test_help_imports_nothing_heavy():
    script = (
        "import sys; from flexwright import _cli; print([name for name in ('numpy', 'pydantic', "
        "'rich') if name in sys.modules])"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "[]\n"
