"""The older features on three-phase feeders, each against OpenDSS."""

import pickle

import numpy as np
import pandas as pd
import pytest
from crosscheck.engine import Engine
from support import EXAMPLES, fault_of, quantity, write

import flexwright as fw
from flexwright._rolling.plant import Plant
from flexwright.learning import _trainer

pytest.importorskip("opendssdirect")

SOURCE = "New Circuit.own bus1=src basekv=4.16 pu=1.02 mvasc3=300 mvasc1=320\n"
OHMS = "r1=0.4 x1=0.4 r0=0.9 x0=1.2"
STREET = f"""
New Line.trunk bus1=head bus2=Mill length=1 {OHMS}
New Line.pair phases=2 bus1=Mill.1.3 bus2=34.1.3 length=1 {OHMS}
New Load.a phases=1 bus1=Mill.1 kv=2.4 kw=150 pf=0.95 model=2
New Load.b phases=1 bus1=Mill.2.3 conn=delta kv=4.16 kw=120 pf=0.9 model=5
New Load.c phases=1 bus1=34.3 kv=2.4 kw=80 pf=0.95
Set voltagebases=[4.16]
CalcVoltageBases
"""
PLAIN = f"{SOURCE}New Line.first bus1=src bus2=head length=0.2 {OHMS}{STREET}"
REGULATED = f"""{SOURCE}New Transformer.reg phases=3 buses=[src head] kvs=[4.16 4.16] kvas=[5000 5000] xhl=0.1
New RegControl.reg transformer=reg winding=2 vreg=121 band=1 ptratio=20 ctprim=100 r=3 x=3{STREET}"""
THREE_WIRES = f"""{SOURCE}New Transformer.t buses=[src head] conns=[delta delta] kvs=[4.16 4.16] kvas=[5000 5000] xhl=1
New Line.trunk bus1=head bus2=Mill length=2 {OHMS}
New Load.b phases=1 bus1=Mill.2.3 conn=delta kv=4.16 kw=120 pf=0.9
Set voltagebases=[4.16]
CalcVoltageBases
"""
SCALES, PRICES = [0.5, 1.2], [0.1, 0.3]
BAND = {"voltage_pu": (0.9, 1.05)}
LIMITS = [BAND, {"max_current_ka": 0.12}, {"max_unbalance": 0.01}]
SPEC = """
format: 1
horizon: {steps: 2, step: 1h}
feeder: {source: master.dss}
tariff: {buy_per_kwh: 0.1}
devices:
  own: DEVICE
"""


def street(master=PLAIN, tariff=None, sections=None, **feeder):
    return fw.Problem(
        fw.Horizon(steps=2, step="1h"),
        feeder=fw.Feeder(write("master.dss", master), **{"load_scale": SCALES} | feeder),
        tariff=tariff or fw.Tariff(buy_per_kwh=PRICES, sell_per_kwh=PRICES),
        **sections or {},
    )


def sunny(master=PLAIN, **keys):
    problem = street(master, **keys)
    problem.add("sun", fw.Renewable(bus="34.1", forecast_kw=900))
    return problem


def replay(kva, places=(("34.1",),), master=PLAIN, scales=SCALES, slack_pu=(None, None)):
    return [Engine(master, places, *given).flow(own) for own, *given in zip(kva, scales, slack_pu, strict=True)]


def excess(flow, limits):
    ((key, limit),) = limits.items()
    if key == "voltage_pu":
        return max(pu for node, pu in flow.voltage_pu.items() if node.count(".") == 1) - limit[1]
    if key == "max_current_ka":
        return max(flow.current_a.values()) / (1000 * limit) - 1
    return max(flow.unbalance.values()) - limit


def assert_agrees(result, flows):
    voltages = result.voltages_pu.loc[:, ~result.voltages_pu.columns.str.startswith("src")]
    true = [[flow.voltage_pu[bus.lower()] for bus in voltages] for flow in flows]
    np.testing.assert_allclose(voltages, true, atol=1e-6)
    np.testing.assert_allclose(np.ravel(result.substation_kw), [flow.substation_kw for flow in flows], atol=0.01)


@pytest.mark.parametrize(
    ("master", "bus", "places"),
    [
        (PLAIN, "mill.2", ["mill.2"]),
        (PLAIN, "MILL.3.1", ["mill.1", "mill.3"]),
        (PLAIN, 34, ["34.1", "34.3"]),
        (PLAIN, "34.3.0", ["34.3"]),
        (THREE_WIRES, "Mill.2.1", ["mill.1.2"]),
        (THREE_WIRES, "mill", ["mill.1.2", "mill.2.3", "mill.3.1"]),
    ],
    ids=range(6),
)
def test_a_device_shares_its_power_among_the_phases_it_names(master, bus, places):
    problem = street(master)
    problem.add("own", fw.Injection(bus=bus, p_kw=[100, -60], q_kvar=30))
    result = problem.solve()
    assert_agrees(result, replay([[100 + 30j], [-60 + 30j]], [places], master))
    assert problem.verify(result.schedule).secure


@pytest.mark.parametrize(
    "device",
    [
        "{type: load, bus: [34.3], p_kw: 50}",
        "{type: load, bus: 34.3, p_kw: 50}",
        "{type: load, table: units.csv}",
        "{type: load, bus: 34.3, p_kw: {file: series.csv}}",
        "{type: ev, sessions: sessions.csv, max_kw: 50}",
    ],
)
def test_a_phase_may_look_like_a_number(device):
    (
        write("master.dss", PLAIN),
        write("units.csv", "bus,p_kw\n34.3,50\n"),
        write("series.csv", "step,34.3\n0,50\n1,50\n"),
    )
    write("sessions.csv", "bus,arrival,departure,energy_kwh\n34.3,00:00,02:00,100\n")
    problem = fw.load(write("spec.yaml", SPEC.replace("DEVICE", device)), {"horizon.start": "2026-01-01 00:00"})
    result = problem.solve()
    assert_agrees(result, replay(-quantity(result, "own"), [["34.3"]], scales=[1, 1]))
    assert quantity(result, "own").min() > 49
    result.schedule.to_csv("given.csv", index=False)
    assert problem.verify(pd.read_csv("given.csv")).cost == pytest.approx(result.objective)


@pytest.mark.parametrize(
    ("master", "bus", "words"),
    [
        (PLAIN, "34.2", "lacks a phase. Write 34.1"),
        (PLAIN, "34.10", "no '34.10'"),
        (PLAIN, "mil.1", "no bus 'mil.1'"),
        (THREE_WIRES, "mill.1", "three wires"),
    ],
    ids=range(4),
)
def test_a_missing_phase_is_named(master, bus, words):
    write("master.dss", master)
    assert words in fault_of(SPEC.replace("DEVICE", f"{{type: load, bus: {bus}, p_kw: 5}}"))


def test_series_by_bus_in_any_letter_case():
    problem = street()
    problem.add(
        "own", fw.Load(bus=["MILL.1", "34.3", "34.1"], p_kw=pd.DataFrame({34.1: [1, 2], "mill.1": 70, 34.3: 9}))
    )
    assert_agrees(problem.solve(), replay([[-70, -9, -1], [-70, -9, -2]], [["mill.1"], ["34.3"], ["34.1"]]))


@pytest.mark.parametrize("limits", LIMITS, ids=str)
def test_a_limit_binds_on_one_phase(limits):
    problem = sunny(REGULATED, **limits)
    result = problem.solve()
    flows = replay(quantity(result, "sun"), master=REGULATED)
    assert result.status == "optimal"
    assert [excess(flow, limits) for flow in flows] == pytest.approx([0, 0], abs=2e-5)
    assert_agrees(result, flows)
    more = result.schedule.assign(value=result.schedule.value * 1.02).query("device == 'sun' and quantity == 'p_kw'")
    verification = problem.verify(more)
    assert not verification.secure
    assert {"voltage_pu": "bus 34.1 ", "max_current_ka": "line pair.1 "}.get(*limits, "mill") in verification.summary


@pytest.mark.parametrize(("limits", "place"), list(zip(LIMITS, ["34.1", "pair.1", "mill"], strict=True)), ids=str)
def test_a_limit_that_cannot_be_kept_is_named(limits, place):
    problem = street(**limits)
    problem.add("sun", fw.Renewable(bus="34.1", forecast_kw=900, curtailable=False))
    problem.add("store", fw.Generator(bus="mill.2", p_kw=(0, 5)))
    result = problem.solve()
    assert result.objective is None
    assert place in result.notes[0]


def test_a_crowd_settles_on_the_unbalance_limit():
    problem, buses = street(max_unbalance=0.01), ["34.1", "mill.1", "mill.1", "head.1", "mill.2"]
    problem.add("sun", fw.Renewable(bus=buses * 48, forecast_kw=8))
    few = street(max_unbalance=0.01)
    few.add("sun", fw.Renewable(bus=buses, forecast_kw=48 * 8))
    result = problem.solve()
    assert result.status == "optimal"
    assert result.objective == pytest.approx(few.solve().objective, rel=1e-3)


def test_an_inverter_absorbs_kvar_on_its_phase():
    problem = street(**BAND)
    problem.add("sun", fw.Renewable(bus="34.1", forecast_kw=900, max_kva=600))
    result = problem.solve()
    kva = quantity(result, "sun") + 1j * quantity(result, "sun", "q_kvar")
    assert_agrees(result, replay(kva))
    assert result.objective < sunny(**BAND).solve().objective - 1


@pytest.mark.parametrize("master", [PLAIN, REGULATED], ids=["plain", "regulated"])
def test_the_slack_as_a_series(master):
    result = sunny(master, slack_pu=[0.99, 1.03], **BAND).solve()
    assert_agrees(result, replay(quantity(result, "sun"), master=master, slack_pu=[0.99, 1.03]))


def test_the_slack_as_a_range():
    result = sunny(slack_pu=(0.98, 1.04), **BAND).solve()
    slack_pu = quantity(result, "substation", "slack_pu").ravel()
    assert slack_pu == pytest.approx(0.98, abs=1e-5)
    assert_agrees(result, replay(quantity(result, "sun"), slack_pu=slack_pu))


def test_regulation_keeps_the_limit_in_every_scenario():
    problem = street(sections={"regulation": fw.Regulation(up_per_kw_h=1, down_per_kw_h=1)}, max_unbalance=0.01)
    problem.add("own", fw.Generator(bus="34.1", p_kw=(-900, 900)))
    result = problem.solve()
    for scenario in ("upper", "lower"):
        flows = replay(quantity(result, "own", scenario=scenario))
        assert [excess(flow, LIMITS[2]) for flow in flows] == pytest.approx([0, 0], abs=1e-5)


@pytest.mark.parametrize("limits", LIMITS, ids=str)
@pytest.mark.parametrize("errs", ["sun", "home"])
def test_a_certificate_gives_the_rate_of_opendss(limits, errs):
    sections = {"risk": fw.Risk(epsilon=0.1, scope="joint", draws=4000)}
    sections |= {"forecast_error": fw.ForecastError(std=0.1)} if errs == "sun" else {}
    problem = sunny(REGULATED, sections=sections, **limits)
    error = {"forecast_error": fw.ForecastError(std=0.1)} if errs == "home" else {}
    problem.add("home", fw.Load(bus="34.1", p_kw=100, **error))
    result = problem.solve()
    (certificate,) = result.verification.certificates
    rates, factors = [], 1 + 0.1 * np.random.default_rng(0).normal(size=600)
    for scale, (sun_kw,) in zip(SCALES, quantity(result, "sun"), strict=True):
        engine = Engine(REGULATED, [["34.1"]], scale)
        net_kw = sun_kw * factors - 100 if errs == "sun" else sun_kw - 100 * factors
        rates.append(np.mean([excess(engine.flow([kw]), limits) > 0 for kw in net_kw]))
    assert certificate.certified
    assert max(rates) == pytest.approx(certificate.violation_rate, abs=0.035)
    assert certificate.violation_rate > 0.03


def test_the_connection_and_the_demand_charge_count_all_phases():
    tariff = fw.Tariff(buy_per_kwh=0.1, demand_per_kw=0.05)
    problem = street(tariff=tariff, sections={"connection": fw.Connection(import_kw=300)})
    problem.add("own", fw.Generator(bus="34.1", p_kw=(0, 500), cost_per_kwh=1))
    result = problem.solve()
    drawn_kw = [flow.substation_kw for flow in replay(quantity(result, "own"))]
    assert drawn_kw[1] == pytest.approx(300, abs=0.01)
    assert result.objective == pytest.approx(0.1 * sum(drawn_kw) + 15 + quantity(result, "own").sum(), abs=0.01)


@pytest.mark.parametrize(("gauge", "name", "limit"), [("voltage_pu", "34.1", 1.04), ("loading", "pair.1", 0.2)])
def test_own_limits_by_phase_and_their_duals(gauge, name, limit):
    def solved(limit):
        problem = street(max_current_ka=0.5)
        problem.add("own", fw.Injection(bus="34.1", p_kw=problem.variable("kw", 2, lower=0, upper=900)))
        problem.require("cap", getattr(problem.feeder, gauge)[:, name] <= limit)
        return problem.solve()

    result = solved(limit)
    flows = replay(quantity(result, "own"))
    found = [flow.voltage_pu[name] if gauge == "voltage_pu" else flow.current_a[name] / 500 for flow in flows]
    assert found == pytest.approx([limit, limit], abs=1e-5)
    slope = (solved(limit + 1e-3).objective - result.objective) / 1e-3
    assert abs(np.sum(np.asarray(result.dual("cap")))) == pytest.approx(-slope, rel=0.02)


def test_taps_settle_again_after_an_update():
    problem = sunny(REGULATED, max_unbalance=0.02)
    before = problem.solve().control_positions
    problem.update({"feeder.load_scale": [1.5, 0.1], "feeder.max_unbalance": 0.012})
    result = problem.solve()
    flows = replay(quantity(result, "sun"), master=REGULATED, scales=[1.5, 0.1])
    assert_agrees(result, flows)
    assert [max(flow.unbalance.values()) for flow in flows] == pytest.approx([0.012, 0.012], abs=1e-5)
    assert result.control_positions.values.tolist() == [Engine(REGULATED, [], scale).taps for scale in (1.5, 0.1)]
    assert not result.control_positions.equals(before)


def test_an_updated_slack_is_as_if_declared():
    problem = sunny(REGULATED, slack_pu=0.97)
    problem.update({"feeder.slack_pu": None})
    result = problem.solve()
    assert_agrees(result, replay(quantity(result, "sun"), master=REGULATED))


def test_a_backtest_resumes_and_settles_the_taps_for_the_actual_loads(monkeypatch):
    def backtest():
        problem = sunny(REGULATED, load_scale={"forecast": SCALES, "actual": [1.5, 0.1]}, **BAND)
        return problem.backtest("run", window=1)

    def follow(plant, course, at, count):
        steps.append(at.step)
        if len(steps) == 2:
            raise RuntimeError("power cut")
        return original(plant, course, at, count)

    steps, original = [], Plant.follow
    monkeypatch.setattr(Plant, "follow", follow)
    monkeypatch.setattr("flexwright._rolling.backtest._SAVE_EVERY_S", -1)
    with pytest.raises(RuntimeError, match="power cut"):
        backtest()
    outcome = backtest()
    assert steps == [0, 1, 1]
    flows = replay(quantity(outcome, "sun"), master=REGULATED, scales=[1.5, 0.1])
    assert_agrees(outcome, flows)
    assert outcome.backtest["violation_rate"] == np.mean([excess(flow, BAND) > 0 for flow in flows]) == 0.5


def test_fresh_forecasts_settle_the_taps_of_their_window():
    rolling = fw.Rolling(sunny(REGULATED, **BAND), window=1)
    results = [rolling.next(forecasts={"feeder.load_scale": [0.1]}).result, rolling.next().result]
    for result, scale in zip(results, (0.1, SCALES[1]), strict=True):
        assert_agrees(result, replay(quantity(result, "sun"), master=REGULATED, scales=[scale], slack_pu=[None]))


@pytest.fixture
def short_training(monkeypatch):
    monkeypatch.setattr(_trainer, "_STEPS", 2000)
    return {"samples": 2000, "hidden": 8, "loss_hidden": 4, "convex": True, "refinements": 0}


@pytest.mark.parametrize("limits", [BAND, LIMITS[2]], ids=str)
def test_a_feeder_learned_by_simulation(short_training, limits):
    result = sunny(REGULATED, learned=fw.Learned(training=short_training), **limits).solve()
    flows = replay(quantity(result, "sun"), master=REGULATED)
    assert all(-0.005 < excess(flow, limits) < 1e-8 for flow in flows)


def test_a_quantile_network(short_training):
    sections = {"forecast_error": fw.ForecastError(std=0.1), "risk": fw.Risk(epsilon=0.1, draws=1500)}
    result = sunny(sections=sections, learned=fw.Learned(training=short_training), **BAND).solve()
    assert result.verification.certificates[0].certified
    assert all(-0.02 < excess(flow, BAND) < 0 for flow in replay(1.128 * quantity(result, "sun")))


def test_a_history_by_phase(short_training):
    known = street(**BAND)
    known.add("sun", plant := fw.Renewable(bus="34.1", forecast_kw=1500))
    learned = fw.Learned(**known.simulate_meters(2000), training=short_training)
    tariff = fw.Tariff(buy_per_kwh=PRICES, sell_per_kwh=PRICES)
    problem = fw.Problem(fw.Horizon(steps=2, step="1h"), feeder=fw.Feeder(learned=learned, **BAND), tariff=tariff)
    problem.add("sun", plant)
    flows = replay(quantity(problem.solve(), "sun"))
    assert [excess(flow, BAND) for flow in flows] == pytest.approx([0, 0], abs=0.01)
    problem.add("shared", fw.Load(bus="34", p_kw=1))
    with pytest.raises(fw.InputError, match=r"phases that they know: 34\.1"):
        problem.solve()


def test_given_networks_keep_to_their_phases_and_limits(short_training):
    def given(limit):
        networks = fw.Learned(safe_distance="nets/voltage.onnx", loss_kw="nets/loss.onnx")
        return sunny(learned=networks, max_unbalance=limit).solve()

    sunny(learned=fw.Learned(training=short_training), max_unbalance=0.01).train().save("nets")
    assert all(-0.002 < excess(flow, LIMITS[2]) < 1e-8 for flow in replay(quantity(given(0.01), "sun")))
    with pytest.raises(fw.InputError, match="another max_unbalance"):
        given(0.02)


def test_devices_of_every_kind():
    problem = street(**BAND)
    house = {"capacity_kwh_per_c": 10, "resistance_c_per_kw": 0.3, "cop": 3, "comfort_c": (20, 24), "initial_c": 24}
    devices = {
        "mill.1": fw.Battery(bus="Mill.1", capacity_kwh=100, max_kw=50, initial_kwh=50),
        "mill.2": fw.Building(bus="mill.2", max_kw=60, outdoor_c=35, **house),
        "mill.3": fw.Appliance(bus="mill.3", power_kw=30, duration="1h", window=("00:00", "02:00")),
        "34.1": fw.Tank(
            bus="34.1", volume_l=2000, max_kw=60, comfort_c=(50, 70), initial_c=50, tap_c=40, draw_l_per_h=300
        ),
    }
    for at, device in enumerate(devices.values()):
        problem.add(f"d{at}", device)
    result = problem.solve()
    drawn_kw = np.hstack([quantity(result, f"d{at}") for at in range(len(devices))])
    assert abs(drawn_kw).max(axis=0).min() > 1
    assert_agrees(result, replay(-drawn_kw, [[place] for place in devices]))


def test_no_model_ignores_the_limits_and_says_so():
    result = sunny(model="none", **BAND).solve()
    assert quantity(result, "sun") == pytest.approx(900)
    assert not result.verification.secure
    assert_agrees(result, replay([[900], [900]]))


def test_without_repair_the_verdict_is_still_that_of_opendss():
    result = sunny(**BAND).solve(repair=False)
    worst = max(excess(flow, BAND) for flow in replay(quantity(result, "sun")))
    assert result.verification.secure == (worst <= 1e-9)


@pytest.mark.parametrize("options", [{}, {"decompose": "std2"}], ids=str)
def test_ensembles_on_phases(options):
    problem = sunny(**BAND)
    chain = {"levels": [0.5, 1.5], "initial": [0.5, 0.5], "transitions": [[0.6, 0.4], [0.4, 0.6]], "penalty": 5}
    problem.add("homes", fw.Ensemble(bus="34", nominal_kw=40, **chain))
    result = problem.solve(**options)
    kva = np.hstack([quantity(result, "sun"), -quantity(result, "homes")])
    assert_agrees(result, replay(kva, [["34.1"], ["34.1", "34.3"]]))
    assert result.verification.secure


def test_compiling_batches_and_pickles():
    problem = sunny(REGULATED, **BAND)
    result = problem.solve()
    problem.compile().write("model.lp")
    grid = pickle.loads(pickle.dumps(problem._declarations.case.grid))  # as it goes to a cluster's workers
    assert grid.flows(quantity(result, "sun"), ["34.1"]).substation_kw == pytest.approx(np.ravel(result.substation_kw))
    write("spec.yaml", SPEC.replace("DEVICE", "{type: load, bus: 34.1, p_kw: 50}"))
    (flow,) = replay([[-50]], master=REGULATED, scales=[1], slack_pu=[None])
    summary = fw.solve_many(["spec.yaml"], "all")
    assert summary.objective[0] == pytest.approx(0.2 * flow.substation_kw, abs=1e-3), summary.message[0]


def test_a_slack_range_is_refused_where_the_taps_would_follow_it():
    master = EXAMPLES / "phases" / "feeder.dss"
    with pytest.raises(fw.InputError, match="ControlMode=OFF"):
        fw.Problem(fw.Horizon(steps=1, step="1h"), feeder=fw.Feeder(master, slack_pu=(0.95, 1.05)))
    held = write("held.dss", f'Redirect "{master}"\nSet ControlMode=OFF\n')
    problem = fw.Problem(fw.Horizon(steps=1, step="1h"), feeder=fw.Feeder(held, slack_pu=(0.95, 1.05)))
    assert not problem.solve().control_positions.any(axis=None)


def test_whole_choices_that_take_turns_at_breaking_a_limit_end_in_a_secure_one():
    limits = {"voltage_pu": (0.9, 1.2), "max_unbalance": 0.01849, "max_current_ka": 99}
    feeder = fw.Feeder(EXAMPLES / "phases" / "feeder.dss", load_scale=[0.51, 0.35, 0.6], **limits)
    horizon = fw.Horizon(steps=3, step="1h", start="2026-01-01 00:00")
    problem = fw.Problem(horizon, feeder=feeder, tariff=fw.Tariff(buy_per_kwh=[0.228, 0.237, 0.183]))
    for at, (bus, kw) in enumerate(
        {"farm.3": 422, "mill.1": 551, "farm.1": 296, "village.2": 340, "village.3": 484}.items()
    ):
        problem.add(f"run{at}", fw.Appliance(bus=bus, window=("00:00", "03:00"), power_kw=kw, duration="1h"))
    result = problem.solve()
    assert result.verification.secure
    assert result.objective == pytest.approx(889.95, rel=0.02)  # the best of all 243, each solved in OpenDSS
