import json
import sys
from pathlib import Path

import pandas as pd
import pytest
from support import EXAMPLES, run_cli, write

PRECOOL = EXAMPLES / "precool/spec.yaml"


def test_solve_writes_the_three_files(capsys):
    assert run_cli(capsys, "solve", PRECOOL).code == 0
    result = json.loads(Path("results/precool/result.json").read_text("utf-8"))
    assert (result["format"], result["status"], result["verification"]["secure"]) == (1, "optimal", True)
    assert {"variables", "binaries", "rows"} <= set(result["size"])
    assert list(result["seconds"]) == ["load", "train", "compile", "solve", "verify"]
    schedule = pd.read_csv("results/precool/schedule.csv")
    assert list(schedule) == ["step", "time", "scenario", "device", "bus", "quantity", "value"]
    assert len(schedule[schedule.quantity == "p_kw"]) == 24 * 9
    assert Path("results/precool/report.html").read_text("utf-8").count("<svg") >= 5


def test_bad_input_leaves_earlier_results_whole(capsys):
    run_cli(capsys, "solve", PRECOOL, "--out", "out")
    before = {file: file.read_bytes() for file in Path("out").iterdir()}
    ran = run_cli(capsys, "solve", PRECOOL, "--out", "out", "--set", "devices.storage.max_kw=lots")
    assert ran.code == 2
    assert ran.err.splitlines() == [
        "This run wrote nothing. The files in out are from an earlier one.",
        "error: --set devices.storage.max_kw: devices.storage.max_kw: expected a number, not 'lots'.",
    ]
    assert before == {file: file.read_bytes() for file in Path("out").iterdir()}


def test_an_infeasible_run_removes_the_earlier_schedule(capsys):
    run_cli(capsys, "solve", PRECOOL, "--out", "out")
    assert run_cli(capsys, "solve", PRECOOL, "--out", "out", "--set", "devices.offices.max_kw=0").code == 3
    assert sorted(file.name for file in Path("out").iterdir()) == ["report.html", "result.json"]
    assert json.loads(Path("out/result.json").read_text("utf-8"))["status"] == "infeasible"


def test_no_point_in_time_exits_with_4(capsys):
    assert run_cli(capsys, "solve", PRECOOL, "--time-limit", "1e-9").code == 4


@pytest.mark.parametrize(
    ("change", "code"), [("feeder.model=lindistflow", 5), ("verify.repair=false", 0), ("feeder.model=ac", 3)]
)
def test_a_breach_that_cannot_be_repaired(capsys, change, code):
    spec = write(
        "spec.yaml", "format: 1\nhorizon: {steps: 1, step: 1h}\nfeeder: {source: ieee33, voltage_pu: [0.915, 1.1]}"
    )
    ran = run_cli(capsys, "solve", spec, "--set", change)
    assert ran.code == code
    assert "bus 18 is 0.0019 pu below the floor" in ran.out


def test_explain_shows_binaries_before_and_after(capsys):
    ran = run_cli(capsys, "explain", EXAMPLES / "regulation/spec.yaml")
    assert "interval bounds (exact), binaries 1,440 ->" in ran.out
    assert "polarity (exact)" in ran.out


def test_an_example_is_copied_once_and_is_valid(capsys):
    assert "precool" in run_cli(capsys, "example").out
    assert run_cli(capsys, "example", "precool", "mine").code == 0
    assert "is valid" in run_cli(capsys, "check", "mine/spec.yaml").out
    assert run_cli(capsys, "example", "precool", "mine").code == 2


def test_demo(capsys):
    ran = run_cli(capsys, "demo")
    assert ran.code == 0
    assert "No limit is broken" in ran.out


def test_an_output_folder_that_cannot_be_made(capsys):
    ran = run_cli(capsys, "solve", EXAMPLES / "algebra/spec.yaml", "--out", write("file", "") / "below")
    assert ran.code == 2
    assert "cannot write to" in ran.err


def test_check_says_how_each_file_was_read(capsys):
    Path("p.csv").write_text("HourUTC,price\n2024-01-15 00:00,10.5\n2024-01-15 01:00,20.5\n")
    Path("spec.yaml").write_text(
        "format: 1\nhorizon: {steps: 1, step: 1h, start: 2024-01-15T02:00, timezone: Europe/Oslo}\n"
        "tariff: {buy_per_kwh: {file: p.csv}}\ndevices: {store: {type: battery, capacity_kwh: 1, max_kw: 1}}\n"
    )
    said = run_cli(capsys, "check", "spec.yaml").out
    assert "UTC, from the header" in said
    assert "20.5 from 2024-01-15 02:00:00+01:00 (row 3)" in said


def test_the_three_phase_example_is_listed_and_copied_without_its_extra(capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "opendssdirect", None)
    assert "phases" in run_cli(capsys, "example").out
    assert run_cli(capsys, "example", "phases", "valley").code == 0
    ran = run_cli(capsys, "solve", "valley/spec.yaml")
    assert (ran.code, "flexwright[opendss]" in ran.err) == (2, True)
