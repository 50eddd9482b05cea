import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
from support import EXAMPLES

import flexwright as fw

matplotlib.use("agg")


@pytest.fixture(scope="module")
def windy():
    return fw.load(EXAMPLES / "wind/spec.yaml", {"risk.method": "gaussian"}).solve(repair=False)


def test_the_saving_is_against_a_thermostat_at_the_edge_of_comfort():
    problem = fw.Problem(fw.Horizon(steps=2, step="1h"), tariff=fw.Tariff(buy_per_kwh=[1, 10]))
    room = {"capacity_kwh_per_c": 2, "resistance_c_per_kw": 2, "cop": 3, "max_kw": 9, "initial_c": 26, "outdoor_c": 32}
    problem.add("room", fw.Building(**room, comfort_c=(20, 26), discretization="euler"))
    assert problem.solve().plain_control == {
        "cost": pytest.approx(11),
        "saving": pytest.approx(11 - 7 / 3),
        "secure": None,
    }


def test_a_saved_result_opens_whole(windy):
    windy.save("first")
    loaded = fw.load_result("first")
    pd.testing.assert_frame_equal(loaded.schedule, windy.schedule)
    assert (loaded.objective, loaded.verification, loaded.passes) == (windy.objective, windy.verification, windy.passes)
    loaded.save("second")
    assert all((Path("second") / file.name).read_bytes() == file.read_bytes() for file in Path("first").iterdir())
    Path("first/schedule.csv").write_text("step\n")
    with pytest.raises(fw.InputError, match="is not the schedule of this result"):
        fw.load_result("first")


def test_plot_and_the_notebook_view(windy):
    titles = [panel.get_suptitle() for panel in windy.plot().subfigs]
    assert {"The feeder", "Use of renewables", "Violation rate: limits"} <= set(titles)
    assert "Not certified" in windy._repr_html_()


def test_a_thousand_buildings_stay_readable():
    problem = fw.Problem(fw.Horizon(steps=24, step="1h"), tariff=fw.Tariff(buy_per_kwh=1))
    room = {
        "capacity_kwh_per_c": 2,
        "resistance_c_per_kw": 2,
        "cop": 3,
        "max_kw": 9,
        "initial_c": 26,
        "comfort_c": (20, 26),
    }
    problem.add(
        "homes", fw.Building(bus=range(1000), outdoor_c=np.random.default_rng(0).uniform(22, 35, (24, 1000)), **room)
    )
    problem.solve().save("out")
    page = Path("out/report.html").read_text("utf-8")
    assert "all 1,000 units" in page
    assert len(page) < 100_000


@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")
def test_the_report_lays_out_in_a_browser_without_the_network(windy, tmp_path):
    windy.save("out")
    page = Path("out/report.html").read_text("utf-8")
    assert not re.search(r"<script|<link|(?:src|href)=\"(?!#|data:)", page)
    probe = """<script>document.title = JSON.stringify({
        overflow: document.documentElement.scrollWidth - innerWidth,
        verdict: document.querySelector('.verdict').getBoundingClientRect().top,
        charts: [...document.querySelectorAll('figure > svg')].map(svg => svg.getBoundingClientRect().width)
    })</script>"""
    Path("probe.html").write_text(page.replace("</body>", probe + "</body>"), "utf-8")
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
    flags += ["--disable-component-update", "--disable-sync", "--window-size=1200,900", "--dump-dom"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [
        "chromium",
        *flags,
        f"--user-data-dir={tmp_path / 'profile'}",
        (tmp_path / "probe.html").as_uri(),
    ]
    layout = json.loads(
        re.search("<title>(.*?)</title>", subprocess.run(command, capture_output=True, text=True, timeout=60).stdout)[1]
    )
    assert layout["overflow"] <= 0 < layout["verdict"] < 150
    assert len(layout["charts"]) == 8
    assert min(layout["charts"]) > 400
