"""What a result keeps and draws of a three-phase feeder."""

from pathlib import Path

import numpy as np
import pytest
from support import EXAMPLES, run_cli, write

import flexwright as fw
from flexwright._cli.terminal import summary
from flexwright._report.charts import charts_of

pytest.importorskip("opendssdirect")


@pytest.fixture(scope="module")
def result():
    return fw.load(EXAMPLES / "phases/spec.yaml").solve()


def drawn(result, title):
    from matplotlib.figure import Figure

    axes = Figure().add_subplot()
    next(chart for chart in charts_of(result) if title in chart.title).draw(axes)
    return axes


def solved_on(elements):
    elements += "\nNew Load.small bus1=0 kv=11 kw=1"
    master = f"New Circuit.test bus1=0 basekv=11\n{elements}\nSet voltagebases=[11 0.4]\nCalcvoltagebases"
    problem = fw.Problem(fw.Horizon(steps=1, step="1h"), feeder=fw.Feeder(write("master.dss", master)))
    problem.add("home", fw.Generator(bus="2.2", p_kw=(-50, -49)))
    return problem.solve()


def test_the_profile_has_each_phase_at_its_distance(result):
    result.save("saved")
    lines = {line.get_label(): line.get_xydata() for line in drawn(fw.load_result("saved"), "the lowest").lines}
    worst = result.voltages_pu.loc[result._charts["profile_at"][0, 1]]  # several steps are at the floor
    assert worst.min() == result.voltages_pu.min().min()
    for bus, distance_km in {"hill.1": 7.5, "farm.2": 8, "lake.3": 5, "mill.1": 3}.items():
        assert np.nanmin(abs(lines[f"phase {bus[-1]}"] - [distance_km, worst[bus]]).max(axis=1)) < 1e-5
    assert lines["limits"][0, 1] == 0.95


def test_the_unbalance_and_the_taps_are_drawn_over_time(result):
    unbalance, limit = drawn(result, "unbalance").lines
    assert unbalance.get_ydata()[:-1] == pytest.approx(100 * result.unbalance.max(axis=1).to_numpy(), abs=1e-3)
    assert limit.get_ydata()[0] == 1.5
    assert drawn(result, "taps").lines[0].get_ydata()[:-1].tolist() == result.control_positions.iloc[:, 0].tolist()


def test_the_map_has_the_worst_phase_and_conductor_of_a_loop_and_a_transformer():
    result = solved_on(
        "New Transformer.t buses=[0 1] conns=[delta wye] kvs=[11 0.4] kvas=[400 400] normhkva=400\n"
        "New Line.a bus1=1 bus2=2 length=0.1 normamps=300\n"
        "New Line.b bus1=3 bus2=1 length=0.2 normamps=200\n"
        "New Line.c bus1=3 bus2=2 length=0.3 normamps=100"
    )
    lines, buses = drawn(result, "The feeder").collections[:2]
    worst = result.loadings.iloc[0].groupby(lambda name: name.rpartition(".")[0]).max()
    assert list(lines.get_array()) == pytest.approx(list(100 * worst[["transformer.t", "a", "b", "c"]]), abs=0.01)
    assert len(buses.get_array()) == 3
    assert buses.get_array().min() == pytest.approx(result.voltages_pu["2.2"][0], abs=1e-5)


def test_a_long_feeder_keeps_a_sample_with_its_extremes():
    result = solved_on("\n".join(f"New Line.l{at} bus1={at} bus2={at + 1} length=0.01" for at in range(450)))
    points = np.vstack([line.get_xydata() for line in drawn(result, "Each phase").lines])
    assert len(result._charts["profile_parent"]) < len(result.voltages_pu.columns) * 0.6
    assert np.nanmin(points[:, 1]) == pytest.approx(result.voltages_pu.min().min(), abs=1e-5)
    starts, ends = points[0::3], points[1::3]
    assert (starts[:, 0] < ends[:, 0]).all()


def test_the_tables_load_whole(result):
    result.save("saved")
    loaded = fw.load_result("saved")
    assert loaded.unbalance.equals(result.unbalance)
    assert loaded.control_positions.equals(result.control_positions)


@pytest.mark.parametrize("name", ["unbalance.csv", "control_positions.csv", "sessions.csv"])
def test_a_file_of_the_user_survives(result, name, caplog):
    write(name, "mine\n")
    result.save(".")
    assert f"{name} is no result" in caplog.text
    assert fw.load_result(".").objective == result.objective
    problem = fw.Problem(fw.Horizon(steps=2, step="1h"))
    problem.add("cell", fw.Battery(capacity_kwh=1, max_kw=1, initial_kwh=0))
    problem.backtest(".")
    assert Path(name).read_text("utf-8") == "mine\n"


def test_the_terminal_names_the_phases_the_controls_and_the_unbalance(result, capsys):
    printed = run_cli(capsys, "check", EXAMPLES / "phases/spec.yaml").out
    assert "7, with 17 phases: grid.1, " in printed
    assert "then held: transformer.regulator" in printed
    assert "up to 1.50 %, against a limit of 1.5 %" in summary(result)
