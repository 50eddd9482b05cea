"""Charging sessions and appliances, against costs that can be worked out by hand or by enumeration."""

import itertools

import numpy as np
import pandas as pd
import pytest

import flexwright as fw
from flexwright._api.examples import example_spec

PRICES = [0.4, 0.1, 0.3, 0.2]


def site(device, prices=PRICES, timezone=None, **sections):
    horizon = fw.Horizon(steps=len(prices), step="1h", start="2026-05-14 08:00", timezone=timezone)
    problem = fw.Problem(horizon, tariff=fw.Tariff(buy_per_kwh=prices, sell_per_kwh=prices), **sections)
    return problem, problem.add("it", device)


def stays(*rows, **columns):
    table = pd.DataFrame(rows, columns=["arrival", "departure", "energy_kwh"]).assign(**columns)
    return table.assign(**{end: "2026-05-14 " + table[end] for end in ("arrival", "departure")})


def power_kw(device, **keys):
    problem, it = site(device, **keys)
    result = problem.solve()
    assert problem.verify(result.schedule).secure is not False
    return result.value(it.p_kw)


def test_the_depot_gives_its_reference():
    result = fw.load(example_spec("depot")).solve()
    assert result.objective == pytest.approx(188.6843, abs=1e-3)
    assert result._charts["substation_kw"].max() == pytest.approx(58.97, abs=0.01)
    assert result.sessions.delivered_kwh.to_numpy() == pytest.approx(result.sessions.energy_kwh.to_numpy())


@pytest.mark.parametrize(
    ("row", "keys", "expected_kw"),
    [
        (("09:30", "11:15", 12), {}, [0, 5, 4.5, 2.5]),
        (("10:00", "13:00", 14), {}, [0, 0, 0, 4]),  # 10 kWh can wait
        (("06:00", "10:00", 24), {}, [2, 10, 0, 0]),  # half of it is done
        (("03:00", "05:00", 99), {}, [0, 0, 0, 0]),
        (("08:00", "10:00", 12), {"min_kw": 4}, [4, 8, 0, 0]),
        (("08:00", "12:00", 12), {"min_kw": 10}, [0, 10, 0, 2]),  # it gets full within the last step
        (("08:00", "10:00", 15), {"shortfall_per_kwh": 0.35}, [0, 10, 0, 0]),
        (
            ("08:00", "10:00", 2),
            {"discharge_kw": 9, "capacity_kwh": 50, "arrival_kwh": 9, "min_kwh": 4, "efficiency": 0.8},
            [-4, 8.25, 0, 0],
        ),
        (("09:00", "11:00", 2), {"discharge_kw": 9, "capacity_kwh": 50, "arrival_kwh": 44}, [0, 6, -4, 0]),
    ],
)
def test_one_session(row, keys, expected_kw):
    assert power_kw(fw.Ev(sessions=stays(row), max_kw=10, **keys)) == pytest.approx(expected_kw, abs=1e-5)


@pytest.mark.parametrize(
    "text",
    [
        "connectionTime,disconnectTime,kWhDelivered,timezone\n"
        '"Thu, 14 May 2026 16:30:00 GMT","Thu, 14 May 2026 18:15:00 GMT",12,America/Los_Angeles',
        "UTCTransactionStart;UTCTransactionStop;TotalEnergy;MaxPower\n2026-05-14 16:30:00;2026-05-14 18:15:00;12,0;10",
        "Start Date,Start Time Zone,End Date,End Time Zone,Energy (kWh)\n5/14/2026 12:30,EDT,5/14/2026 11:15,PDT,12",
        "start,end,Energy (Wh),max_kw\n09:30,11:15,12000,",
    ],
)
def test_exports(tmp_path, text):
    (tmp_path / "export.csv").write_text(text + "\n")
    device = fw.Ev(sessions=tmp_path / "export.csv", max_kw=10)
    assert power_kw(device, timezone="America/Los_Angeles") == pytest.approx([0, 5, 4.5, 2.5])


def test_a_file_with_only_a_header_has_no_sessions(tmp_path):
    (tmp_path / "none.csv").write_text("arrival,departure,energy_kwh\n")
    result = site(fw.Ev(sessions=tmp_path / "none.csv"))[0].solve()
    assert result.objective == 0
    assert result.sessions.empty


@pytest.mark.parametrize(
    ("table", "keys", "words"),
    [
        (stays(("10:00", "09:00", 1)), {"max_kw": 1}, ":1: the departure is before"),
        (stays(("09:00", "10:00", 1)), {}, "no max_kw"),
        (stays(("09:00", "10:00", 1)), {"max_kw": 1, "discharge_kw": 1}, "needs the car's capacity_kwh"),
        (stays(("09:00", "10:00", 1)), {"max_kw": 1, "bus": [1, 2]}, "Add a `bus` column"),
        (stays(("09:00", "10:00", 1)).rename(columns={"arrival": "in"}), {"max_kw": 1}, "columns: {arrival"),
        (stays(("09:00Z", "10:00Z", 1)), {"max_kw": 1}, "horizon needs a `timezone`"),
    ],
)
def test_faults_are_named(table, keys, words):
    with pytest.raises(fw.InputError, match=words):
        site(fw.Ev(sessions=table, **keys))


@pytest.mark.parametrize("regulation", [None, fw.Regulation(up_per_kw_h=0.01, down_per_kw_h=0.01)])
def test_a_session_that_cannot_be_served_is_named(regulation):
    device = fw.Ev(sessions=stays(("08:00", "12:00", 5), ("09:30", "10:15", 9)), max_kw=10)
    notes = " ".join(site(device, regulation=regulation)[0].solve().notes)
    assert "row 2" in notes
    assert "2026-05-14T09:30:00" in notes
    assert "1.5 kWh short" in notes


def test_verify_finds_a_car_that_is_left_short():
    problem, _ = site(fw.Ev(sessions=stays(("08:00", "12:00", 5), ("09:00", "11:00", 9)), max_kw=10))
    schedule = problem.solve().schedule
    assert "it.energy" in problem.verify(schedule.assign(value=0.9 * schedule.value)).summary


def test_verify_allows_for_the_rounding_in_a_file(tmp_path):
    problem = fw.load(example_spec("depot"))
    problem.solve().schedule.to_csv(tmp_path / "rounded.csv", float_format="%.3f", index=False)
    assert problem.verify(tmp_path / "rounded.csv").worst_breaches == []


def test_results_are_saved_and_spare_an_input(tmp_path):
    table = stays(("08:00", "10:00", 15), ("08:00", "09:00", 1), bus=["34.10", "34.1"])
    result = site(fw.Ev(sessions=table, max_kw=10, shortfall_per_kwh=0.35), timezone="Europe/Berlin")[0].solve()
    assert result.sessions[["bus", "short_kwh"]].to_numpy().tolist() == [["34.10", 5], ["34.1", 1]]
    assert result.plain_control["cost"] == pytest.approx(11 * 0.4 + 5 * 0.1)
    result.save(tmp_path)
    pd.testing.assert_frame_equal(fw.load_result(tmp_path).sessions, result.sessions)
    assert list(pd.read_csv(tmp_path / "sessions.csv").delivered_kwh) == [10, 0]
    table.to_csv(tmp_path / "sessions.csv")
    result.save(tmp_path)
    assert "short_kwh" not in (tmp_path / "sessions.csv").read_text()


def test_new_tables_leave_later_declarations_valid():
    def declared(table):
        problem, cars = site(fw.Ev(sessions=table, max_kw=10))
        storage = problem.add("storage", fw.Battery(capacity_kwh=3, max_kw=3))
        problem.require("fuse", cars.p_kw + storage.p_kw <= 9)
        return problem, cars, storage

    problem, cars, storage = declared(stays())
    earlier, widths = [], []
    for count in (3, 1, 0, 3, 2, 3):
        table = stays(*[("08:00", "12:00", 5), ("09:30", "11:00", 8), ("08:00", "10:00", 4)][:count])
        problem.update({"it.sessions": table})
        problem.update({"it.max_kw": 10, "storage.max_kw": 3})
        result = problem.solve()
        assert result.objective == pytest.approx(declared(table)[0].solve().objective)
        assert result.value(storage.energy_kwh) == pytest.approx(result.value(storage.p_kw).cumsum())
        earlier.append((result, table.energy_kwh.sum()))
        widths.append(problem._case.model.width)
    assert all(result.value(cars.p_kw).sum() == pytest.approx(energy_kwh) for result, energy_kwh in earlier)
    assert widths[-1] == widths[-3]
    with pytest.raises(fw.InputError, match="no unit"):
        problem.update({"it.sessions": table.assign(bus="7")})
    assert problem.solve().objective == pytest.approx(result.objective)


@pytest.mark.parametrize("interruptible", [False, True])
def test_an_appliance_takes_the_cheapest_steps(interruptible):
    prices, profile_kw = np.random.default_rng(0).uniform(0, 1, 9), [2, 0.5, 1]
    choices = [at for at in itertools.combinations(range(1, 8), 3) if interruptible or at[2] - at[0] == 2]
    device = fw.Appliance(window=("08:30", "16:00"), profile_kw=profile_kw, interruptible=interruptible)
    assert power_kw(device, prices=prices) @ prices == pytest.approx(min(prices[[*at]] @ profile_kw for at in choices))


@pytest.mark.parametrize(
    ("window", "expected_kw"),
    [
        (("2026-05-14 10:00", "2026-05-14 12:00"), [0, 0, 2, 1]),
        (("10:00", "13:00"), [0, 0, 0, 2]),
        (("10:00", "14:00"), [0, 0, 0, 0]),
        (("22:00", "10:00"), [2, 1, 0, 0]),
        (("22:00", "09:00"), [0, 0, 0, 0]),
    ],
)
def test_windows(window, expected_kw):
    assert power_kw(fw.Appliance(window=window, power_kw=2, duration="90min")) == pytest.approx(expected_kw)


def test_a_window_that_is_too_short_is_refused():
    with pytest.raises(fw.InputError, match="holds 1 whole"):
        site(fw.Appliance(window=("08:30", "10:30"), power_kw=2, duration="2h"))


@pytest.mark.parametrize(
    "device",
    [
        fw.Ev(sessions=stays(("07:00", "11:30", 18), ("09:10", "14:00", 25), ("09:10", "12:00", 7)), max_kw=10),
        fw.Ev(
            sessions=stays(("08:00", "13:00", 9)),
            max_kw=9,
            discharge_kw=5,
            capacity_kwh=30,
            arrival_kwh=9,
            efficiency=0.9,
        ),
        fw.Appliance(window=("08:00", "13:00"), profile_kw=[2, 0, 1]),
        fw.Appliance(window=("08:00", "13:00"), profile_kw=[2, 3, 1], interruptible=True),
    ],
)
def test_rolling_with_foresight_costs_what_one_solve_does(device):
    problem, _ = site(device, prices=[*PRICES, 0.15, 0.5])
    whole, rolled = problem.solve(), problem.backtest()
    assert rolled.objective == pytest.approx(whole.objective)
    if whole.sessions is not None:
        pd.testing.assert_frame_equal(rolled.sessions, whole.sessions, atol=1e-5)


def planned_kwh(plan):
    return plan.result.sessions.set_index("energy_kwh")[["before_kwh", "delivered_kwh"]].T.to_dict("list")


def test_sessions_keep_what_was_measured_through_a_fresh_table():
    rows = [("08:00", "09:30", 15), ("08:00", "10:00", 15.5)]
    rolling = fw.Rolling(site(fw.Ev(sessions=stays(*rows), max_kw=11), prices=[0.1, 0.2, 0.3, 0.4])[0])
    rolling.next()
    fresh = stays(("08:40", "12:00", 3), ("08:00", "12:00", 15.5), rows[0])
    plan = rolling.next({"it.p_kw": 16}, {"it.sessions": fresh})
    assert planned_kwh(plan) == {3: pytest.approx([0, 3]), 15.5: pytest.approx([8, 7.5]), 15: pytest.approx([8, 5.5])}
    assert "1.5 kWh" in " ".join(plan.result.notes)
    rolling.next()  # the declared table again, which has none of them
    assert planned_kwh(rolling.next(forecasts={"it.sessions": fresh}))[3] == pytest.approx([3, 0])


def test_a_run_that_did_not_start_is_planned_again():
    rolling = fw.Rolling(site(fw.Appliance(window=("08:00", "12:00"), profile_kw=[2, 1]), prices=[0, 0, 2, 1])[0])
    assert list(rolling.next().schedule.value) == pytest.approx([2, 1, 0, 0])
    assert list(rolling.next({"it.p_kw": 0}).schedule.value) == pytest.approx([2, 1, 0])
    assert list(rolling.next().schedule.value) == pytest.approx([1, 0])


@pytest.mark.parametrize(("sustain_steps", "earned"), [(1, 20), (2, 10)])
def test_a_call_cannot_overfill_a_car(sustain_steps, earned):
    """It is paid to offer more power in the first two hours, and has room for 10 kWh."""
    regulation = fw.Regulation(up_per_kw_h=0, down_per_kw_h=[1, 1, 0, 0], sustain_steps=sustain_steps)
    problem, _ = site(
        fw.Ev(sessions=stays(("08:00", "12:00", 10)), max_kw=10, min_kw=2), [0] * 4, regulation=regulation
    )
    problem.add("washer", fw.Appliance(window=("08:00", "12:00"), profile_kw=[2, 1]))
    assert problem.solve().objective == pytest.approx(-earned)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_an_interruptible_run_stands_beside_sustained_calls():
    regulation = fw.Regulation(up_per_kw_h=1, down_per_kw_h=1, sustain_steps=2)
    device = fw.Appliance(window=("08:00", "12:00"), profile_kw=[2, 1], interruptible=True)
    problem, _ = site(device, regulation=regulation)
    assert problem.solve().objective == pytest.approx(2 * 0.1 + 0.2)
    assert problem.backtest().objective == pytest.approx(2 * 0.1 + 0.2)


@pytest.mark.parametrize(
    "device", [fw.Battery(capacity_kwh=4, max_kw=4), fw.Ev(sessions=stays(("08:00", "12:00", 5)), max_kw=4)]
)
@pytest.mark.parametrize("roll", [fw.Rolling, fw.Problem.backtest])
def test_calls_that_would_span_plans_are_refused(device, roll):
    problem, _ = site(device, regulation=fw.Regulation(up_per_kw_h=1, down_per_kw_h=0, sustain_steps=2))
    with pytest.raises(fw.InputError, match=r"sustain_steps.*Set this to 1"):
        roll(problem)


def rolled_kw(problem, it, **keys):
    result = problem.backtest(**keys)
    assert result.verification.worst_breaches == []
    assert result.backtest["fallback_steps"] == []
    return result.value(it.p_kw)


FEEDING = {"discharge_kw": 4, "capacity_kwh": 50, "arrival_kwh": 20}


def test_a_rolled_car_gets_back_what_it_fed_in():
    device = fw.Ev(sessions=stays(("08:00", "10:00", 2)), max_kw=4, shortfall_per_kwh=0.05, **FEEDING)
    assert rolled_kw(*site(device)) == pytest.approx([-4, 4, 0, 0], abs=1e-5)


def test_a_rolled_car_that_stopped_below_its_least_power_rests():
    """The first plan fills it. A later one would gain by feeding back in the dear hour."""
    device = fw.Ev(sessions=stays(("08:00", "12:00", 1)), max_kw=4, min_kw=3, **FEEDING)
    assert rolled_kw(*site(device, [-0.1, 0.0, 0.9, 0.1]), window=1) == pytest.approx([1, 0, 0, 0], abs=1e-5)


def test_a_rolled_car_keeps_to_the_shortfall_that_its_regulation_counted_on():
    """A call in the second hour would leave it 10 of its 11 kWh."""
    regulation = fw.Regulation(up_per_kw_h=[0, 0.1, 0.2], down_per_kw_h=[0.2, 0.3, 0])
    device = fw.Ev(sessions=stays(("08:00", "11:00", 11)), max_kw=5, shortfall_per_kwh=0.25)
    problem, it = site(device, [0, 0, 0.2], regulation=regulation)
    assert rolled_kw(problem, it) == pytest.approx([5, 5, 0], abs=1e-5)
    assert problem.backtest().objective == pytest.approx(0.25 - 5 * 0.1)


def test_rounding_does_not_make_a_window_with_a_full_car_infeasible():
    rows = ("10:52", "12:22", 4.15), ("09:26", "13:42", 12.56), ("08:03", "10:29", 3.42)
    regulation = fw.Regulation(up_per_kw_h=0.06, down_per_kw_h=0.04)
    problem, it = site(fw.Ev(sessions=stays(*rows), max_kw=7.4), [*PRICES, 0.15, 0.5], regulation=regulation)
    assert rolled_kw(problem, it).sum() == pytest.approx(4.15 + 12.56 + 3.42)


@pytest.mark.parametrize(
    ("after", "window", "energy_kwh"),
    [(1, ("08:00", "13:00"), 0), (1, ("07:00", "11:00"), 0), (3, ("08:00", "13:00"), 0), (1, ("10:00", "13:00"), 2)],
)
def test_a_finished_run_stays_finished_unless_the_window_is_another(after, window, energy_kwh):
    device = fw.Appliance(window=("08:00", "10:00"), profile_kw=[2])
    rolling = fw.Rolling(site(device, prices=[1, 2, 3, 4, 5, 6])[0])
    for _ in range(after):
        rolling.next()
    assert rolling.next(forecasts={"it.window": window}).schedule.value.sum() == pytest.approx(energy_kwh)
    assert rolling.next().schedule.value.sum() == pytest.approx(0)


@pytest.mark.parametrize("measured_kw", [1.5, 2.2, 3.1])
def test_a_reading_does_not_skip_a_stage(measured_kw):
    rolling = fw.Rolling(site(fw.Appliance(window=("08:00", "12:00"), profile_kw=[2, 0.3, 0.8]), [0, 1, 1, 1])[0])
    rolling.next()
    assert list(rolling.next({"it.p_kw": measured_kw}).schedule.value) == pytest.approx([0.3, 0.8, 0])


APART = "Start Date,Start Time,End Date,End Time,kWh\n2026-05-13,09:30,2026-05-13,11:15,7\n"
APART += "2026-05-14,09:30,2026-05-14,11:15,12"


def from_file(folder, text, columns=None, **keys):
    (folder / "export.csv").write_text(text + "\n")
    return fw.Ev(sessions={"file": folder / "export.csv", **keys}, columns=columns or {}, max_kw=10)


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("date,arrival,departure,energy_kwh\n2026-05-13,09:30,11:15,7\n2026-05-14,09:30,11:15,12", {}),
        ("date,arrival,departure,energy_kwh\n2026-05-13,22:00,07:00,7\n2026-05-14,09:30,11:15,12", {}),
        ("On,start,end,kWh\n2026-05-13,09:30,11:15,7\n2026-05-14,09:30,11:15,12", {"columns": {"date": "On"}}),
        ("date,start,end,kWh,timezone\n2026-05-14,07:30,09:15,12,UTC", {}),
        ("date,start,end,kWh\n14.05.26,0930,1115,12", {"time_format": "%d.%m.%y %H%M"}),
        ("date,start,end,kWh\n2026-05-14,0930,1115,12", {"time_format": "%H%M"}),
        ("start,end,kWh,timezone\n09:30,11:15,12,Europe/Berlin", {}),
        ("start,end,Energy (k Wh)\n09:30,11:15,12", {}),
        (APART, {}),
        (APART, {"columns": {"arrival": "Start Time", "departure": "End Time"}}),
        (APART, {"columns": {"arrival": "Start Date", "departure": "End Date"}}),
        ("start,end,TotalEnergy,MaxPower\n,,Wh,W\n09:30,11:15,12000,10000", {}),
        ("start,end,TotalEnergy,unit\n09:30,11:15,12000,Wh", {}),
    ],
)
def test_all_that_speaks_of_time_or_units_is_used(tmp_path, text, keys):
    assert power_kw(from_file(tmp_path, text, **keys), timezone="Europe/Berlin") == pytest.approx([0, 5, 4.5, 2.5])


def test_whole_hours_and_a_name_without_its_underscore(tmp_path):
    device = from_file(tmp_path, "arrival,departure,energy_kwh,maxkw\n9,11,6,4", time_format="%H")
    assert power_kw(device) == pytest.approx([0, 4, 2, 0])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("start,end,kWh,timezone\n07:00,09:00,8,UTC", "Remove their zone, from the column timezone"),
        ("start (UTC),end (UTC),kWh\n07:00,09:00,8", "Remove their zone, from the header"),
        ("start (UTC),end,kWh\n2026-05-14 07:00,2026-05-14 11:00,8", "UTC or in Europe/Berlin"),
        ("start,end,kWh\n9,11,8", "%H"),
        ("On,start,end,kWh\n2026-05-13,09:00,11:00,8", "columns: {date: On}"),
        ("weekday,start,end,kWh\nMonday,09:00,11:00,8", "the column weekday"),
        ("start,from,end,to,kWh\n2026-05-14,09:00,2026-05-15,11:00,8", "dates without times"),
        ("start,end,energy_kwh\n,,Wh\n09:00,11:00,8", "different units"),
        ("Energies in Wh\nstart,end,TotalEnergy\n09:00,11:00,8\n09:00,11:00,8", "speaks of Wh"),
        ("start,end,kWh,MaxPower (A)\n09:00,11:00,8,16", "Convert it to max_kw"),
        ("start,end,kWh,max_w\n09:00,11:00,8,4000", "columns: {max_kw: max_w}"),
        ("start,end,kWh,shortfall_per_kwh\n09:00,11:00,8,1", "set shortfall_per_kwh on the device"),
    ],
)
def test_what_cannot_be_used_is_asked_about(tmp_path, text, words):
    with pytest.raises(fw.InputError, match=words):
        site(from_file(tmp_path, text), timezone="Europe/Berlin")


@pytest.mark.parametrize("day", ["", "2026-03-29 "])
def test_a_stay_that_begins_in_the_hour_that_the_clocks_skip(tmp_path, day):
    horizon = fw.Horizon(steps=3, step="1h", start="2026-03-29 01:00", timezone="Europe/Berlin")
    problem = fw.Problem(horizon, tariff=fw.Tariff(buy_per_kwh=1))
    problem.add("it", from_file(tmp_path, f"start,end,kWh\n{day}02:30,{day}03:15,2"))
    session = problem.solve().sessions.iloc[0]
    assert (session.arrival, session.delivered_kwh) == (pd.Timestamp("2026-03-29 03:00+02:00"), pytest.approx(2))
