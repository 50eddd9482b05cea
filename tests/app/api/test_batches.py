import shutil
import threading
import time
from pathlib import Path

import pandas as pd
import pytest
from support import EXAMPLES, run_cli, write

import flexwright as fw
from flexwright._api.batch import solve_each
from flexwright.dsl._base import executor

DAY = """
format: 1
horizon: {steps: 2, step: 1h}
tariff: {buy_per_kwh: &p {file: PRICES, column: price}, sell_per_kwh: *p}
devices: {cell: {type: battery, capacity_kwh: 1, max_kw: 1}}
"""


def days(count):
    for day in range(count):
        write(f"prices{day}.csv", f"price\n1\n{day + 2}\n")
    return [write(f"day{day}.yaml", DAY.replace("PRICES", f"prices{day}.csv")) for day in range(count)]


def test_a_failing_spec_does_not_stop_the_rest_and_only_changed_work_is_redone(capsys):
    specs = days(4)
    Path("prices1.csv").unlink()
    assert run_cli(capsys, "solve", *specs, "--out", "out").code == 2
    assert pd.read_csv("out/summary.csv").status.tolist() == ["optimal", "error", "optimal", "optimal"]

    write("prices1.csv", "price\n1\n3\n")
    write("prices2.csv", "price\n1\n9\n")
    Path("out/day3/schedule.csv").unlink()
    again = fw.solve_many(specs, "out")
    assert (again.resumed.tolist(), again.objective.tolist()) == ([True, False, False, False], [-1, -2, -8, -4])
    assert not fw.solve_many(specs, "out", overrides={"devices.cell.max_kw": 0.5}).resumed.any()


@pytest.mark.parametrize("name", ["case", "Case"])
def test_specs_with_one_name_get_their_own_folders(name):
    for folder in (f"a/{name}", "b/case"):
        shutil.copytree(EXAMPLES / "algebra", folder)
    assert fw.solve_many([f"a/{name}/spec.yaml", "b/case/spec.yaml"], "out").name.tolist() == [name, "case__2"]


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    distributed = pytest.importorskip("distributed")
    folder = tmp_path_factory.mktemp("dask")
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
        "silence_logs": 50,
    }
    with distributed.LocalCluster(**options, local_directory=folder, scheduler_kwargs={"http_prefix": "/"}) as running:
        yield running


def test_a_worker_that_dies_loses_nothing(cluster):
    specs, killed = days(8), []

    def kill_a_busy_worker():
        while not killed:
            busy = [worker.name for worker in list(cluster.scheduler.workers.values()) if worker.processing]
            if busy and Path("cluster/day0").exists():
                import psutil

                psutil.Process(cluster.workers[busy[0]].pid).kill()
                killed.append(busy[0])
            time.sleep(0.005)

    threading.Thread(target=kill_a_busy_worker, daemon=True).start()
    remote = fw.solve_many(specs, "cluster", cluster=cluster.scheduler_address)
    assert killed
    pd.testing.assert_frame_equal(remote, fw.solve_many(specs, "local"))
    assert all(
        Path(f"cluster/{name}/schedule.csv").read_text("utf-8") == Path(f"local/{name}/schedule.csv").read_text("utf-8")
        for name in remote.name
    )


@pytest.mark.parametrize("leaving", ["workers", "scheduler"])
def test_a_cluster_that_goes_away_ends_the_batch_and_loses_nothing(leaving, monkeypatch, caplog):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(executor, "_RETURN_S", 0.2)
    monkeypatch.setattr(executor, "_POLL_S", 0.05)
    options = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    specs = days(10)
    with distributed.LocalCluster(**options, processes=False, protocol="tcp://", silence_logs=50) as own:
        rows = solve_each(specs, Path("out"), {}, own.scheduler_address)
        next(rows)
        if leaving == "workers":
            own.sync(own.workers[0].close)
        else:
            own.close()
        with pytest.raises(fw.SolverError, match=f"{leaving}.*keeps what it has finished"):
            list(rows)
    assert leaving == "scheduler" or "has no workers" in caplog.text
    statuses = pd.read_csv("out/summary.csv").status
    assert set(statuses) == {"optimal", "not run"}
    assert [row["resumed"] for row in solve_each(specs[:1], Path("out"), {}, None)] == [statuses[0] == "optimal"]


def test_std2_and_monte_carlo_give_the_same_on_a_cluster(cluster):
    problem = fw.load(
        EXAMPLES / "ensembles/spec.yaml", {"verify.repair": False, "risk.draws": 200, "solve.decompose": "std2"}
    )
    done_before = cluster.scheduler.n_tasks
    remote, local = problem.solve(cluster=cluster.scheduler_address), problem.solve()
    assert cluster.scheduler.n_tasks - done_before > 48
    assert remote.objective == pytest.approx(local.objective, rel=1e-12)
    assert remote.verification.certificates == local.verification.certificates
