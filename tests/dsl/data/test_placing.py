"""Rows land at the time they stand for, whatever labels them."""

import json
from pathlib import Path

import pandas as pd
import pytest

import flexwright as fw
from flexwright.dsl._data.reading import grouped

DAYS = pd.date_range("2025-07-13", periods=72, freq="h")
HOUR = pd.Timedelta("1h")
FROM_SIX = [*range(6, 24), *range(6)]


def problem(start="2025-07-14T06:00", steps=24):
    return fw.Problem(fw.Horizon(steps=steps, step="1h", start=start, timezone="Europe/Berlin"))


def read(text, on=None, **options):
    Path("data").write_text(text, "utf-8")
    return (on or problem()).series({"file": "data", "column": "p", **options}).tolist()


def table(header, row, times=DAYS):
    """The value of a row is the hour in which it starts."""
    rows = [row.format(t=t, e=t + HOUR, n=t.hour + 1, unix=int(t.timestamp()) - 7200) + f",{t.hour}" for t in times]
    return "\n".join([f"{header},p", *rows])


QUARTERS = pd.date_range("2025-07-14 12:00", periods=96, freq="15min")
LOCAL = {
    "closing midnight": table("Date,End time", "{t:%F},{e:%H:%M}"),
    "closing midnight, newest first": table("Date,Time", "{t:%F},{e:%I:%M %p}", DAYS[::-1]),
    "ends without dates": table("Hour Ending", "{e:%H:%M}", DAYS[:24]),
    "seconds under any name": table("dt", "{unix}", DAYS[::-1]),
    "digits for a date": table("Data,Ora", "{t:%Y%m%d},{n}"),
    "an hour without minutes": table("period", "{t:%FT%H}"),
    "hour 24 after a date": table("Date (HE)", "{t:%m/%d/%Y} {n:02}"),
    "a stamp of revision": table("date,revised,start", "{t:%F},{t:%F} 07:31:12,{t:%H:%M}"),
    "ends in two steps": table("end", "{e}", DAYS[:36]) + "".join(f"\n{t + HOUR / 4},{t.hour}" for t in QUARTERS),
    "periods of two lengths": table("date,period", "{t:%F},{n}", DAYS[:48])
    + "".join(f"\n2025-07-15,{n + 1},{n // 4}" for n in range(96)),
    "hours within days": json.dumps(
        [{"day": f"2025-07-{day}", "hours": [{"at": f"{h}:00", "p": h} for h in range(24)]} for day in (14, 15)]
    ),
}


@pytest.mark.parametrize("name", LOCAL)
def test_local_times(name):
    assert read(LOCAL[name]) == pytest.approx(FROM_SIX)


@pytest.mark.parametrize(
    ("header", "row", "offset_h"),
    [
        ("Time (UTC + 1)", "{t}", 1),
        ("Time (UTC−05:00)", "{t}", -5),
        ("Time (Etc/GMT+5)", "{t}", -5),
        ("Time (+01:00)", "{t}", 1),
        ("time_utc_minus_5", "{t}", -5),
        ("time,Fuseau horaire", "{t},UTC", 0),
        ("utctime", "{t}", 0),
        ("time,Zeitzone von", "{t},UTC", 0),
        ("time,utc_offset_minutes", "{t},-240", -4),
    ],
)
def test_zones(header, row, offset_h):
    assert read(table(header, row)) == [(hour - 2 + offset_h) % 24 for hour in FROM_SIX]


@pytest.mark.parametrize(
    ("text", "remedy"),
    [
        (table("Time (JST)", "{t}"), {"timezone": "Europe/Berlin"}),
        (table("Time (UTC+1/UTC+2)", "{t}"), {"timezone": "Europe/Berlin"}),
        (table("period", "{n}", DAYS[:24]), {"period": "60min"}),
        (table("entity_id,state,last_changed", "a,1,{t}") + "\nb,1,2025-07-14 09:30,7", {"where": {"entity_id": "a"}}),
    ],
    ids=["unknown zone", "two offsets", "periods or steps", "two entities"],
)
def test_a_question_and_its_remedy(text, remedy):
    with pytest.raises(fw.InputError, match=f"`{next(iter(remedy))}"):
        read(text)
    assert read(text, **remedy) == FROM_SIX


def test_a_profile_keeps_its_zone_and_wraps_round_midnight():
    assert read(table("time (UTC)", "{t:%H:%M}", DAYS[:24])) == [(hour - 2) % 24 for hour in FROM_SIX]
    assert read("from,to,p\n07:00,22:00,2\n22:00,07:00,1", problem("2025-07-14")) == [1] * 7 + [2] * 15 + [1] * 2


def test_the_day_of_25_hours():
    assert read("date,p\n2025-10-25,1\n2025-10-26,2", problem("2025-10-26", 25)) == [2] * 25
    rows = [f"2025-10-26,{hour},{at}" for at, hour in enumerate(["01", "02", "03", "03X", "04"])]
    assert read("\n".join(["date,HE,p", *rows]), problem("2025-10-26", 5)) == [0, 1, 2, 3, 4]


def test_an_index_of_intervals():
    series = pd.Series(DAYS.hour.to_numpy(), pd.IntervalIndex.from_arrays(DAYS, DAYS + HOUR))
    assert problem().series(series).tolist() == FROM_SIX


def test_columns_that_were_read_alike_are_grouped():
    readings = [{"file": file, "columns": [name], "first_value": name} for file, name in ("ax", "ay", "bx")]
    assert [reading["columns"] for reading in grouped(readings)] == [["x", "y"], ["x"]]
