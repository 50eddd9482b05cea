from dataclasses import replace
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
from support import ROOT

import flexwright as fw
from flexwright._cli.terminal import summary
from flexwright._results.schedule import DeviceSchedule
from flexwright._solving import result_assembly

matplotlib.use("agg")
pandapower = pytest.importorskip("pandapower")

TABLES = ("voltages_pu", "loadings", "losses_kw", "substation_kw", "prices_per_kwh")
SCALES = [1.0, 0.5]


def ring():
    """Fed at bus 2, with two lines side by side, and a switch that joins bus 4 to bus 3."""
    net = pandapower.create_empty_network()
    pandapower.create_buses(net, 5, 20.0)
    pandapower.create_ext_grid(net, 2)
    for first, second, km in [(2, 1, 2), (2, 1, 3), (1, 0, 4), (2, 3, 5), (3, 0, 6)]:
        pandapower.create_line_from_parameters(net, first, second, km, 0.4, 0.3, 0, 0.2)
    pandapower.create_switch(net, 3, 4, "b")
    pandapower.create_loads(net, [0, 4], [3.0, 1.0], q_mvar=[1.0, 0.2])
    return net


def solved(feeder, bus=18, **sections):
    problem = fw.Problem(
        fw.Horizon(steps=2, step="1h"), feeder=feeder, tariff=fw.Tariff(buy_per_kwh=[1, 2]), **sections
    )
    problem.add("cell", fw.Battery(bus=bus, capacity_kwh=100, max_kw=50))
    return problem.solve()


@pytest.fixture
def priced(monkeypatch):
    """With regulation, and made-up prices that tell the bus: its number, times that of the step."""
    claim = result_assembly.claim

    def with_prices(run, state):
        state.prices_per_kwh = np.outer([0.0, 1.0], [int(bus) for bus in run.case.grid.network.buses])
        return claim(run, state)

    with monkeypatch.context() as patch:
        patch.setattr(result_assembly, "claim", with_prices)
        return solved(
            fw.Feeder("ieee33", model="lindistflow"), regulation=fw.Regulation(up_per_kw_h=1, down_per_kw_h=1)
        )


def test_the_tables_of_a_meshed_feeder_agree_with_pandapower():
    result = solved(fw.Feeder(ring(), model="none", load_scale=SCALES), bus=0)
    for step, (scale, cell_mw) in enumerate(zip(SCALES, [0.05, -0.05], strict=True)):
        net = ring()
        net.load.scaling = scale
        pandapower.create_load(net, 0, cell_mw)
        pandapower.runpp(net, numba=False)
        assert result.voltages_pu.loc[step].to_dict() == pytest.approx(net.res_bus.vm_pu.rename(str).to_dict())
        by_line = net.res_line.loading_percent.groupby(["2-1", "2-1", "1-0", "2-3", "3-0"]).max()
        assert (100 * result.loadings.loc[step]).to_dict() == pytest.approx(by_line.to_dict(), rel=1e-5)
        assert result.losses_kw.loc[step].item() == pytest.approx(1000 * net.res_line.pl_mw.sum(), rel=1e-5)
        assert result.substation_kw.loc[step].item() == pytest.approx(1000 * net.res_ext_grid.p_mw[0], rel=1e-5)
    assert result.prices_per_kwh is None
    (feeder_map,) = [panel for panel in result.plot().subfigs if panel.get_suptitle() == "The feeder"]
    lines = feeder_map.axes[0].collections[0]
    assert lines.get_array().tolist() == pytest.approx(100 * result.loadings.max().to_numpy(), abs=0.01)
    assert sum(dashes is not None for _, dashes in lines.get_linestyle()) == 1


def test_tables_are_labelled_and_come_back_from_their_files(priced):
    assert priced.voltages_pu.loc["upper", "18"].sum() < priced.voltages_pu.loc["lower", "18"].sum()
    assert priced.prices_per_kwh.loc[1].to_dict() == {str(bus): bus for bus in range(1, 34)}
    assert priced.loadings.isna().all(axis=None)  # this feeder has no ratings
    priced.save("out")
    loaded = fw.load_result("out")
    for name in TABLES:
        pd.testing.assert_frame_equal(getattr(loaded, name), getattr(priced, name), check_exact=True)
    as_read = pd.read_csv("out/voltages_pu.csv", index_col=["scenario", "step"])
    pd.testing.assert_series_equal(as_read["18"], priced.voltages_pu["18"])
    assert "Nodal prices in step 1" in loaded._repr_html_()


def test_tables_are_replaced_as_a_set_and_checked_on_opening(priced, caplog):
    priced.save("out")
    Path("out/losses_kw.csv").write_text("step\n")
    with pytest.raises(fw.InputError, match=r"losses_kw\.csv is not the table of this result"):
        fw.load_result("out")
    Path("out/losses_kw.csv").unlink()
    assert fw.load_result("out").losses_kw is None
    assert "losses_kw.csv is missing" in caplog.text
    solved(None).save("out")
    assert sorted(file.name for file in Path("out").iterdir()) == ["report.html", "result.json", "schedule.csv"]
    for folder in ("out", ROOT / "tests/stored/format1/result"):
        assert [getattr(fw.load_result(folder), name) for name in TABLES] == [None] * 5


def test_a_step_whose_power_flow_fails_is_empty():
    result = solved(fw.Feeder("ieee33", model="none", load_scale=[1, 20]))
    for frame in (result.voltages_pu, result.losses_kw, result.substation_kw):
        assert frame.isna().all(axis=1).tolist() == [False, True]


def test_the_substations_voltage_is_on_the_voltage_chart():
    result = solved(fw.Feeder("ieee33", model="lindistflow"))
    tap = DeviceSchedule("substation", "substation", [""], {"slack_pu": np.array([[[1.02], [1.04]]])}, {})
    figure = replace(result, _schedule=replace(result._schedule, devices=[tap])).plot()
    (panel,) = [panel for panel in figure.subfigs if panel.get_suptitle() == "Lowest and highest voltage"]
    assert panel.axes[0].lines[0].get_ydata().tolist() == [1.02, 1.04, 1.04]


def test_the_cost_under_ac_comes_first_and_only_once():
    linear, exact = (solved(fw.Feeder("ieee33", model=model)) for model in ("lindistflow", "socp"))
    assert f"{linear.verification.cost:,.4f} under AC; the model's objective is {linear.objective:,.4f}" in summary(
        linear
    )
    assert 0 < linear._repr_html_().index("Cost under AC") < linear._repr_html_().index("s objective")
    assert summary(exact).count(f"{int(exact.objective):,}.") == 1
    assert "Cost under AC" not in exact._repr_html_()


@pytest.mark.parametrize(("sell", "cost", "price"), [(0.05, 0.3, 0.1), (0.15, 0.3, 0.1), (0.15, 0.01, 0.15)])
def test_the_substations_price_is_the_tariff_where_it_draws_the_most_or_the_least_it_can(sell, cost, price):
    problem = fw.Problem(
        fw.Horizon(steps=1, step="1h"),
        feeder=fw.Feeder("ieee33", load_scale=0.1),
        tariff=fw.Tariff(buy_per_kwh=0.1, sell_per_kwh=sell),
    )
    problem.add("engine", fw.Generator(bus=2, p_kw=(0, 1000), cost_per_kwh=cost))
    assert problem.solve().prices_per_kwh.loc[0, "1"] == pytest.approx(price, rel=1e-3)
