"""The same data gives the same values however it was saved, and an ambiguity names the key that settles it."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import flexwright as fw

PRICES = [1234.5, -0.25, 3.0, 40.125]
HOURS = pd.date_range("2025-07-15", periods=4, freq="h")
DAY = {"steps": 4, "step": "1h", "start": "2025-07-15T00:00", "timezone": "Europe/Berlin"}


def read(content, horizon=DAY, column="price", encoding="utf-8", **options):
    Path("data.csv").write_bytes(content.encode(encoding))
    return fw.Problem(fw.Horizon(**horizon)).series({"file": "data.csv", "column": column, **options}).tolist()


def lines(header, row, times=HOURS):
    return (
        "\n".join(
            [
                header,
                *(
                    row.format(t=t, e=t + pd.Timedelta("1h"), h=t.hour + 1, p=p)
                    for t, p in zip(times, PRICES, strict=True)
                ),
            ]
        )
        + "\n"
    )


SPELLINGS = {
    "plain": lines("price", "{p}"),
    "one column with decimal commas": lines("Price", "{p}").replace(".", ","),
    "semicolons": lines("x;PRICE ", "1; {p}").replace(".", ","),
    "tabs and crlf": lines("a b\tprice", "x y\t{p}").replace("\n", "\r\n"),
    "spaces": lines("n  price", "1  {p}"),
    "declared separator": "sep=|\n" + lines("a|price", "1|{p}"),
    "grouped thousands": lines("a,price", '1,"{p:,}"'),
    "quoted decimal commas": 'a,price\n1,"1.234,5"\n1,"−0,25"\n1,3\n1,"40,125"\n',
    "titles, units and footers": "Prices, exported today\n\n"
    + lines("note,price [EUR]\n,EUR", "ok,{p}\n,")
    + "Total,1277.375\nSource: a market\n",
    "steps out of order": "step,price\n2,3\n0,1234.5\n3,40.125\n1,-0.25\n",
    "hours without a date": "hour,price\n2,3\n0,1234.5\n3,40.125\n1,-0.25\n",
    "iso": lines("timestamp,price", "{t:%Y-%m-%d %H:%M:%S},{p}"),
    "utc": lines("when,price", "{t:%Y-%m-%dT%H:%M}Z,{p}", HOURS - pd.Timedelta("2h")),
    "utc in the header": lines("time(UTC),price", "{t:%Y%m%d:%H%M},{p}", HOURS - pd.Timedelta("2h")),
    "epoch": "time,price\n" + "".join(f"{1752530400 + 3600 * at},{p}\n" for at, p in enumerate(PRICES)),
    "us with am": lines("Date,Time,price", "{t:%m/%d/%Y},{t:%I:%M %p},{p}"),
    "interval": lines("MTU,price", "{t:%d.%m.%Y %H:%M} - {e:%d.%m.%Y %H:%M},{p}"),
    "date and clock interval": lines("day,slot,price", "{t:%d %b %Y},{t:%H:%M}-{e:%H:%M},{p}"),
    "start and end": lines("Datum;Anfang;Ende;price", "{t:%d.%m.%y};{t:%H:%M};{e:%H:%M};{p}"),
    "end only": lines("period end,price", "{e:%Y-%m-%d %H:%M},{p}"),
    "hour ending": lines("date,Hour Ending,price", "{t:%Y-%m-%d},{h},{p}"),
    "parts": lines("Year,Month,Day,Hour,price", "{t:%Y,%m,%d,%H},{p}"),
    "finer and reversed": "time,price\n"
    + "".join(
        f"{t + pd.Timedelta(minutes=m)},{p + d}\n"
        for t, p in zip(HOURS[::-1], PRICES[::-1], strict=True)
        for m, d in ((30, 1), (0, -1))
    ),
}


@pytest.mark.parametrize("name", SPELLINGS)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_spellings(name, encoding):
    assert read(SPELLINGS[name], encoding=encoding) == pytest.approx(PRICES)


def test_a_legacy_encoding():
    assert read("Preis €;°C\n1,5;2\n", {"steps": 1, "step": "1h"}, "°C", "cp1252") == [2]


def test_excel_parquet_and_pandas():
    frame = pd.DataFrame({"Price": PRICES}, HOURS).iloc[[2, 0, 3, 1]]
    with pd.ExcelWriter("data.xlsx") as book:
        pd.DataFrame({"about": ["prices"]}).to_excel(book, sheet_name="Notes")
        frame.to_excel(book, sheet_name="Data", startrow=2)
    frame.tz_localize("Europe/Berlin").to_parquet("data.parquet")
    problem = fw.Problem(fw.Horizon(**DAY))
    for source in (
        fw.SeriesFile("data.xlsx", "price"),
        fw.SeriesFile("data.parquet", "price"),
        frame.Price,
        pd.Series(PRICES)[::-1],
    ):
        assert problem.series(source).tolist() == PRICES


def test_coarser_values_are_held():
    assert read(SPELLINGS["iso"], DAY | {"step": "30min", "start": "2025-07-15T00:30"}) == [1234.5, -0.25, -0.25, 3]


@pytest.mark.parametrize(("day", "steps"), [("2025-03-30", 92), ("2025-10-26", 100)])
@pytest.mark.parametrize("spelling", ["offsets", "wall clock", "reversed", "hours"])
def test_days_on_which_the_clocks_change(day, steps, spelling):
    times = pd.date_range(day, periods=steps // 4, freq="h", tz="Europe/Berlin")
    frame = pd.DataFrame(
        {"time": times if spelling == "offsets" else times.tz_localize(None), "price": range(len(times))}
    )
    if spelling == "hours":
        frame = frame.assign(time=day, hour_ending=frame.price + 1)
    horizon = {"days": 1, "step": "15min", "start": day, "timezone": "Europe/Berlin"}
    assert (
        read(frame[:: -1 if spelling == "reversed" else 1].to_csv(index=False), horizon)
        == (np.arange(steps) // 4).tolist()
    )


GAP = SPELLINGS["iso"].replace("-0.25", "n/a")
AMBIGUOUS = [
    (lines("t,price", "{t:07/08/%Y %H:%M},{p}"), DAY | {"start": "2025-08-07"}, "day_first", True, PRICES),
    (GAP, DAY, "gaps", "hold", [1234.5, 1234.5, 3, 40.125]),
    (GAP.replace("2025-07-15 01:00:00,n/a\n", ""), DAY, "gaps", "interpolate", [1234.5, 618.75, 3, 40.125]),
    (SPELLINGS["iso"] + "2025-07-15 02:00:00,5\n", DAY, "repeats", "mean", [1234.5, -0.25, 4, 40.125]),
    (lines("time,kind,price", "{t},real,{p}\n{t},other,0"), DAY, "where", {"Kind": "REAL"}, PRICES),
    ('a,price\n1,"1,234"\n', {"steps": 1, "step": "1h"}, "decimal", ".", [1234]),
    (lines("date,hour,price", "{t:%Y-%m-%d},{h},{p}"), DAY, "label", "end", PRICES),
    (lines("issued,valid,price", "2025-07-01 09:00,{t},{p}"), DAY, "time", "valid", PRICES),
    (lines("time,price", "{t:%Y|%j|%H},{p}"), DAY, "time_format", "%Y|%j|%H", PRICES),
    (SPELLINGS["iso"].replace("2025", "1998"), DAY, "typical_year", True, PRICES),
]


@pytest.mark.parametrize(
    ("content", "horizon", "key", "value", "expected"), AMBIGUOUS, ids=[case[2] for case in AMBIGUOUS]
)
def test_an_ambiguity_names_the_key_that_settles_it(content, horizon, key, value, expected):
    with pytest.raises(fw.InputError, match=f"`{key}"):
        read(content, horizon)
    assert read(content, horizon, **{key: value}) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("content", "horizon", "message"),
    [
        (SPELLINGS["iso"], {"steps": 4, "step": "1h"}, "needs a `start`"),
        (SPELLINGS["utc"], DAY | {"timezone": None}, "Set horizon.timezone"),
        ("time,price\n2025-03-30 01:00,1\n2025-03-30 02:00,2\n", DAY, "the clocks skip this time"),
        (SPELLINGS["plain"].replace("3.0", "inf"), DAY, "data.csv:4: price is 'inf'"),
        ("a,price\n1,0,5\n1,0,5\n1,2\n1,2\n1,2\n", DAY, "data.csv:2 has 3 cells under 2 names"),
        ("price,price\n1,2\n", DAY, "2 columns that 'price' could mean"),
    ],
)
def test_faults(content, horizon, message):
    with pytest.raises(fw.InputError, match=message):
        read(content, horizon)


def test_columns_for_buses_are_matched_by_name():
    Path("pv.csv").write_text("PV by bus\n9,7\n1,2\n3,4\n")
    for source in ({"file": "pv.csv"}, pd.DataFrame({9: [1, 3], 7: [2, 4]})):
        problem = fw.Problem(fw.Horizon(steps=2, step="1h"))
        plant = problem.add("pv", fw.Renewable(bus=[7, 9], forecast_kw=source, curtailable=False))
        assert problem.solve().value(plant.p_kw).tolist() == [[2, 1], [4, 3]]


def test_timestamped_pandas_is_not_paired_by_position_in_the_algebra():
    with pytest.raises(fw.InputError, match=r"problem\.series"):
        pd.Series(PRICES, HOURS) * fw.Problem().variable("x", 4)


def exported(shared, name, start, timezone, **options):
    horizon = fw.Horizon(days=1, step="1h", start=start, timezone=timezone)
    return fw.Problem(horizon).series(
        {"file": shared / "data/exports" / name, **options}
    ), shared / "data/exports" / name


def test_caiso_export(shared):
    where = {"LMP_TYPE": "LMP"}
    values, path = exported(
        shared, "caiso_oasis_dam_lmp.csv", "2019-11-03", "America/Los_Angeles", column="MW", where=where
    )
    rows = pd.read_csv(path).query("LMP_TYPE == 'LMP' and OPR_DT == '2019-11-03'").sort_values("INTERVALSTARTTIME_GMT")
    assert (len(values), values.tolist()) == (25, pytest.approx(rows.MW.tolist()))


def test_entsoe_export(shared):
    values, path = exported(
        shared, "entsoe_day_ahead_pl_autumn.csv", "2022-10-30", "Europe/Warsaw", column="Day-ahead Price"
    )
    rows = pd.read_csv(path)
    assert (len(values), values.tolist()) == (
        25,
        pytest.approx(rows[rows.iloc[:, 0].str.startswith("30.10")].iloc[:, 1].tolist()),
    )


def test_smard_export(shared):
    values, path = exported(
        shared, "smard_day_ahead.csv", "2019-10-27", "Europe/Berlin", column="Deutschland/Luxemburg"
    )
    rows = pd.read_csv(path, sep=";", decimal=",", dtype={"Datum": str})
    assert (len(values), values.tolist()) == (25, pytest.approx(rows[rows.Datum == "27.10.2019"].iloc[:, 3].tolist()))


def test_pvgis_export(shared):
    values, path = exported(shared, "pvgis_tmy.csv", "2026-07-02", "Europe/Rome", column="T2m", typical_year=True)
    assert values.tolist() == pytest.approx(pd.read_csv(path, skiprows=17, nrows=46).T2m[22:].tolist())


def test_tmy3_export(shared):
    values, path = exported(shared, "tmy3_greensboro.csv", "1981-07-02", "America/New_York", column="Dry-bulb")
    # Midnight in summer time is 23:00 standard time, and the row that ends at 24:00.
    assert values.tolist() == pytest.approx(pd.read_csv(path, skiprows=1)["Dry-bulb (C)"][23:47].tolist())
