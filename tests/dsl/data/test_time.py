"""What a file says of time is used, or asked about with a remedy that works."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import flexwright as fw
from flexwright.dsl._data.formats import large_csv
from flexwright.dsl._data.table import read_table
from flexwright.dsl._data.time_column import read_moments


def read(content, start="2024-07-15T00:00", zone="Europe/Berlin", steps=2, column="p", **options):
    Path("data.csv").write_text(content, "utf-8")
    problem = fw.Problem(fw.Horizon(steps=steps, step="1h", start=start, timezone=zone))
    return problem.series({"file": "data.csv", "column": column, **options}).tolist()


def hours(header, row="{t},{p}", count=12):
    """The value of a row is its hour on the file's clock."""
    times = pd.date_range("2024-07-15", periods=count, freq="h")
    return "\n".join([header, *(row.format(t=t, e=t + pd.Timedelta("1h"), p=t.hour, n=t.hour + 1) for t in times)])


DAY = ",".join(map(str, range(24)))
USED = {
    "a zone in a title": (hours("All times are in UTC\ntime,p"), 4),
    "a zone under a key": (hours("# Time zone: Europe/London\ntime,p"), 5),
    "an offset with grouped thousands": (hours('latitude,utc_offset_seconds\n50.0,"3,600"\ntime,p'), 5),
    "a zone under a row of units": (hours("Latitude,Time Zone\ndeg,h\n50.0,1\ntime,p"), 5),
    "a zone as the unit": (hours("time,p\nTime zone UTC,kW"), 4),
    "a zone in a footer": (hours("time,p") + "\nTimes are in UTC+3", 7),
    "a zone column": (hours("time,Time Zone,p", "{t},EDT,{p}"), 0),
    "a zone in a header, run together": (hours("TimeUTC,p"), 4),
    "the time of the export is not a zone": (hours("Exported 2024-08-01 10:00 UTC\ntime,p"), 6),
    "an hour that shows the stamps to be ends": (hours("time,HE,p", "{e},{n},{p}"), 6),
    "currency": (hours("time,p", "{t},${p}.00"), 6),
    "currency behind": (hours("time;p", "{t};{p},00 €"), 6),
    "a row for each day": (f"Date,{','.join(f'H{n}' for n in range(1, 26))},Total\n2024-07-15,{DAY},,276\n", 6),
    "clock times across": (f"Date,{','.join(f'{n}:00' for n in range(24))}\n2024-07-15,{DAY}\n", 6),
    "a record on each line": (hours("", '{{"time": "{t}", "p": {p}}}'), 6),
    "values keyed by time": (json.dumps({"p": {f"20240715{n:02}": n for n in range(12)}}), 6),
}


@pytest.mark.parametrize("name", USED)
def test_what_speaks_of_time_is_used(name):
    content, first = USED[name]
    assert read(content, "2024-07-15T06:00", column=None) == [first, first + 1]


QUARTERS = "date,{},p\n" + "".join(f"2024-07-15,{n + 1},{n // 4}\n" for n in range(32))
TABLES = json.dumps({key: {"time": ["2024-07-15T06:00", "2024-07-15T07:00"], "p": [6, 7], key: [0, 0]} for key in "ab"})
ASKED = {
    "two columns an hour apart": (hours("time,local time,p", "{t},{e},{p}"), {"time": "time"}, 6),
    "two dates": (hours("traded,delivered,hour,p", "2024-07-14,{t:%F},{p},{p}"), {"time": ["delivered", "hour"]}, 6),
    "a standard time in summer": (hours("time (EST),p"), {"timezone": "America/New_York"}, 0),
    "solar time": (hours("Dates in LST\ntime,p"), {"timezone": "+01:00"}, 5),
    "an unknown zone": (hours("Time zone,Mars\ntime,p,q", "{t},{p},0"), {"timezone": "UTC"}, 4),
    "a zone in passing": (hours("Prices (UTC)\ntime,p"), {"timezone": "UTC"}, 4),
    "ends in a title": (hours("Hour ending values\ntime,p"), {"label": "end"}, 7),
    "part of a day's periods": (QUARTERS.format("period"), {"period": "15min"}, 6),
    "an unknown counter": (hours("date,slot,p", "{t:%F},{p},{p}"), {"time": ["date", "slot"]}, 6),
    "names that end in a digit": (hours("time,area,p", "{t},DK1,{p}\n{t},DK2,99"), {"where": {"area": "DK1"}}, 6),
    "numbered places": (hours("time,node,p", "{t},1,{p}\n{t},2,99"), {"where": {"node": "1"}}, 6),
    "no year": (hours("Month,Day,Hour,p", "{t:%m,%d,%H},{p}", 48), {"typical_year": True}, 6),
    "two tables in JSON": (TABLES, {"sheet": "a"}, 6),
}


@pytest.mark.parametrize("name", ASKED)
def test_two_readings_are_asked_about(name):
    content, remedy, first = ASKED[name]
    with pytest.raises(fw.InputError, match=f"`{next(iter(remedy))}") as caught:
        read(content, "2024-07-15T06:00")
    assert "repeats" not in str(caught.value)
    assert read(content, "2024-07-15T06:00", **remedy) == [first, first + 1]


def test_repeats_does_not_flatten_a_day_unless_that_is_meant():
    content = hours("date,slot,p", "{t:%F},{p},{p}", 48)
    with pytest.raises(fw.InputError, match=r"`time: \[date, slot\]`"):
        read(content, repeats="mean")
    assert read(content, repeats="mean", time=["date", "slot"]) == [0, 1]
    assert read(content, repeats="mean", time="date") == [11.5, 11.5]


def test_a_zone_with_two_meanings_that_agree_needs_no_question():
    assert read(hours("time (EST),p").replace("-07-", "-01-"), "2024-01-15T06:00") == [0, 1]


@pytest.mark.parametrize(
    ("name", "first", "second"), [("Repeated Hour", "N", "Y"), ("is_dst", "1", "0"), ("tz", "CEST", "CET")]
)
def test_a_column_tells_the_passes_of_an_hour_apart_in_any_order(name, first, second):
    content = f"time,{name},p\n2024-10-27 02:00,{second},2\n2024-10-27 02:00,{first},1\n2024-10-27 03:00,{second},3\n"
    assert read(content, "2024-10-27T02:00+02:00", steps=3) == [1, 2, 3]


def test_a_typical_year_wraps_at_both_ends():
    content = "time(UTC),p\n20180101:0000,1\n20180101:0100,2\n20111231:2200,8\n20111231:2300,9\n"
    assert read(content, "2025-01-01T00:00", typical_year=True) == [9, 1]
    assert read(content, "2025-12-31T23:00", steps=4, typical_year=True) == [8, 9, 1, 2]


def test_a_state_holds_until_it_changes():
    changes = {"00:00": 4, "00:01": 4, "00:02": 4, "01:30": 8, "01:45": "unavailable", "02:00": 1}
    content = "entity_id,state,last_changed\n" + "".join(f"s,{v},2024-07-15T{t}:00Z\n" for t, v in changes.items())
    assert read(content, zone="UTC", column="state", gaps="hold") == [4, 6]


def test_a_publishers_mark_for_a_gap_is_no_value():
    content = "STATIONS_ID;MESS_DATUM;p\n1;2024071500;1\n1;2024071501;-999\n1;2024071502;3\n"
    assert read(content, zone="UTC", gaps="interpolate") == [1, 2]


def test_a_column_of_moments_on_its_own():
    Path("stays.csv").write_text("car,arrival\na,7/15/2024 6:05 PM\nb,12/1/2024 11:30 AM\n")
    expected = [pd.Timestamp(text).timestamp() for text in ("2024-07-15 18:05", "2024-12-01 11:30")]
    assert read_moments(read_table("stays.csv"), "arrival").wall_s.tolist() == expected


LONG = [f"{t},Süd,007,{at / 8}" for at, t in enumerate(pd.date_range("2024-01-01", periods=1200, freq="h"))]
HEADER = "time,area,bus,p"
MIDDLES = {
    "plain": [],
    "blank and comment": ["", "# a remark", ",,,"],
    "the header again": [HEADER],
    "a gap": ["2024-06-01 00:00:00,x,1,n/a"],
    "a short row": ["2024-06-01 00:00:00,x"],
    "currency": ["2024-06-01 00:00:00,x,1,$5"],
}


@pytest.mark.parametrize("name", MIDDLES)
@pytest.mark.parametrize("marks", [",.", ";,"])
def test_a_large_file_reads_as_a_small_one(name, marks, monkeypatch):
    text = "\n".join(["A title", HEADER, *LONG[:600], *MIDDLES[name], *LONG[600:], "Total,,,1", ""])
    Path("long.csv").write_text(text.translate(str.maketrans(",.", marks)), "utf-8")
    small = read_table("long.csv")
    monkeypatch.setattr(large_csv, "LARGE_CHARACTERS", 0)
    large = read_table("long.csv")
    assert large.columns[0].dtype.kind == "S"
    assert (large.header, large.lines.tolist()) == (small.header, small.lines.tolist())
    assert [large.texts(at) for at in range(3)] == [small.texts(at) for at in range(3)]
    np.testing.assert_array_equal(large.numbers("p", gaps=True), small.numbers("p", gaps=True))
    np.testing.assert_array_equal(read_moments(large, 0).wall_s, read_moments(small, 0).wall_s)


@pytest.mark.parametrize("row", ["2024-06-01,x,1,0,5", "2024-06-01,x,1,0,5,5", "2024-06-01,x,1,oops", "soon,x,1,1"])
def test_a_fault_deep_in_a_large_file_has_its_line(row, monkeypatch):
    monkeypatch.setattr(large_csv, "LARGE_CHARACTERS", 0)
    with pytest.raises(fw.InputError, match=r"data\.csv:602\b"):
        read("\n".join([HEADER, *LONG[:600], row, *LONG[600:]]), "2024-01-02")


def test_the_result_and_its_report_say_how_a_file_was_read():
    Path("p.csv").write_text(hours("period end (UTC),p"))
    horizon = fw.Horizon(steps=2, step="1h", start="2024-07-15T06:00", timezone="Europe/Berlin")
    problem = fw.Problem(horizon, tariff=fw.Tariff(buy_per_kwh=fw.SeriesFile("p.csv", scale=0.1)))
    problem.add("store", fw.Battery(capacity_kwh=1, max_kw=1))
    problem.solve().save("out")
    record = json.loads(Path("out/result.json").read_text())
    assert record["inputs"] == [
        {
            "file": "p.csv",
            "columns": ["p"],
            "where": {},
            "time_columns": ["period end (UTC)"],
            "zone": "UTC, from the header",
            "label": "end",
            "step_s": 3600,
            "first_time": "2024-07-15T06:00:00+02:00",
            "first_line": 7,
            "first_value": 5,
        }
    ]
    assert "5 from 2024-07-15 06:00:00+02:00 (row 7)" in Path("out/report.html").read_text("utf-8")


@pytest.mark.parametrize("name", ["Half hour", "HalfHour No", "Settlement Period", "Period (30 min)", "SP"])
def test_half_a_day_of_half_hours_is_not_a_day_of_hours(name):
    content = f"date,{name},p\n" + "".join(f"2024-07-15,{n + 1},{n // 2}\n" for n in range(24))
    if name == "SP":
        with pytest.raises(fw.InputError, match="`period`"):
            read(content)
    assert read(content, "2024-07-15T06:00", period="30min" if name == "SP" else None) == [6, 7]


@pytest.mark.parametrize("late", ["00:02", "20:00", "30:00"])
def test_staggered_series_are_not_merged(late):
    content = hours("time,what,p", "{t},temp,{p}\n{t:%F %H}:" + late + ",hum,80")
    with pytest.raises(fw.InputError, match=r"`where: \{what: temp\}`"):
        read(content, gaps="hold")
    assert read(content, where={"what": "temp"}) == [0, 1]


@pytest.mark.parametrize(("step", "labels"), [("1h", "LLLHHHH"), ("1h", "GGEGGGEEG"), ("24h", "MTWRFSU")])
def test_labels_on_stretches_leave_one_series(step, labels):
    times = pd.date_range("2024-07-15", periods=40, freq=step)
    rows = [f"{t},{labels[n % len(labels)]},{n}" for n, t in enumerate(times)]
    for kept in (rows, rows[:20] + rows[22:]):
        assert read("\n".join(["time,band,p", *kept]), steps=1) == [0]


def test_a_25th_hour_across_is_asked_about_on_its_day():
    header = "Date," + ",".join(f"HE{n}" for n in range(1, 26))
    content = f"{header}\n2025-11-01,{DAY},\n2025-11-02,{DAY},24\n"
    day = {"start": "2025-11-02T00:00", "zone": "America/Los_Angeles", "steps": 25, "column": None}
    with pytest.raises(fw.InputError, match="`period: 1h`"):
        read(content, **day)
    assert read(content, **day, period="1h") == list(range(25))
    assert read(content.replace("HE25", "HE2*"), **day) == [0, 1, 24, *range(2, 24)]
    assert read(content, "2025-11-01T06:00", "America/Los_Angeles", column=None) == [6, 7]


@pytest.mark.parametrize("name", ["Eindtijd", "Sluttid", "Tot (CET)", "Til", "Loppuaika", "Ora fine", "Koniec"])
def test_ends_in_other_languages(name):
    assert read(hours(f"{name},p", "{e},{p}"), "2024-07-15T06:00") == [6, 7]


@pytest.mark.parametrize("text", ["non-UTC", "not UTC", "(UTC+01:00) Amsterdam, Berlin"])
@pytest.mark.parametrize("header", ['"Time {}",p', '"Times are {}"\ntime,p', '"# Time zone: {}"\ntime,p'])
def test_what_only_looks_like_a_fixed_offset_is_asked_about(text, header):
    with pytest.raises(fw.InputError, match="`timezone`"):
        read(hours(header.format(text)))
    assert read(hours(header.format(text)), timezone="Europe/Berlin") == [0, 1]
