"""Series: a number, a list, pandas data or a column of a file, brought onto the steps of a horizon."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import PlainValidator, ValidationInfo

from flexwright.dsl._algebra.alignment import is_labelled
from flexwright.dsl._algebra.labels import BY_POSITION, Role, are_buses, counts_up, key_of, of_index, resembles
from flexwright.dsl._base.arrays import Floats, Ints, is_pandas
from flexwright.dsl._base.errors import Fault, InputError, listing
from flexwright.dsl._base.section import Name, NestedFaults, Number, Section, check_number, nested
from flexwright.dsl._data.clock import Clock, read_clock
from flexwright.dsl._data.daily import by_time_of_day, check_numbers_steps
from flexwright.dsl._data.horizon import Horizon
from flexwright.dsl._data.reading import note_reading
from flexwright.dsl._data.table import Table, TableFile, read_table
from flexwright.dsl._data.time_column import DAY_S
from flexwright.dsl._data.timed import Timed
from flexwright.dsl._data.timestamps import timed_values

_STEP_LABELS = ("step", "timestep", "period", "interval", "index", "t", "time", "")


class SeriesFile(TableFile):
    """A series from a column of a table. Timestamped values are held or averaged to fit the horizon's steps.

    Args:
        file: The path of a CSV, TSV, Excel, Parquet, JSON or EPW file.
        column: Its name, which needs neither case nor unit. Default: the only column of values, or one for each bus.
        where: Which rows of a long table to keep, as `{column: value}`. Default: all.
        sheet: Which sheet of a workbook, or which table of a JSON file. Default: detected.
        decimal: The decimal mark, "." or ",". Default: detected.
        time: The column or columns that hold the time. Default: detected.
        time_format: Their `strptime` format. Default: detected.
        timezone: The file's zone: a name, or an offset such as "-05:00". Default: as it says, or else the horizon's.
        day_first: Whether 07/08 is in August. Default: detected.
        label: Whether a time marks the "start" or the "end" of its interval. Default: the start, unless detected.
        repeats: Which value of a repeated time counts: "first", "last" or "mean". Default: they must agree.
        period: How long each numbered period of a day or an hour lasts, such as "30min". Default: detected.
        scale: A factor on the values, such as 0.001 from a price per MWh to one per kWh. Default: 1.
        gaps: How missing values are filled: "hold" or "interpolate". Default: a gap is an error.
        typical_year: Whether the year is ignored, so that times match by month and day. Default: False.
    """

    positional = ("file", "column")  # type: ignore[assignment]

    column: Name | None = None
    scale: Number = 1.0
    gaps: Literal["hold", "interpolate"] | None = None
    typical_year: bool = False


def check_numbers(value: Any) -> Floats:
    """A number, or nested lists of them, with the position of the first that is not one."""
    if _holds_labels(value):
        raise ValueError(f"there is nothing here to match the labels of pandas data to. {BY_POSITION}")
    return _numbers(value)


def _holds_labels(value: Any) -> bool:
    return any(map(_holds_labels, value)) if isinstance(value, list | tuple) else is_labelled(value)


def _check_labelled(value: Any) -> Any:
    """Numbers, or pandas data of numbers, which stays as it is for the sake of its labels."""
    numbers = _numbers(value) if is_pandas(value) else check_numbers(value)
    return value if is_pandas(value) else numbers


def _numbers(value: Any) -> Floats:
    value = value.to_numpy() if is_pandas(value) else value
    if not isinstance(value, list | tuple | np.ndarray):
        return np.array(check_number(value))
    if isinstance(value, np.ndarray) and value.dtype.kind in "fiu" and np.isfinite(value).all():
        return value.astype(float)
    cells = np.array(value, dtype=object)
    for index, cell in np.ndenumerate(cells):
        try:
            check_number(cell)
        except ValueError as error:
            raise NestedFaults(InputError([Fault(str(error), index)])) from None
    return cells.astype(float)


def _check_one_side(value: Any, info: ValidationInfo) -> Any:
    if isinstance(series := check_series(value, info), Outturn):
        raise ValueError("expected a number, a list or a file.")
    return series


_Side = Annotated[Any, PlainValidator(_check_one_side, json_schema_input_type=float | list[Any] | SeriesFile)]


class Outturn(Section):
    """A series as it was forecast, and as it came out. Only a backtest's plant sees the second."""

    forecast: _Side
    actual: _Side


def actual_of(value: Any) -> Any:
    """A series, or a pair of them, as it came out; `None` if it has no actuals."""
    if isinstance(value, list | tuple) and len(value) == 2 and any(actual_of(end) is not None for end in value):
        return tuple(end if actual_of(end) is None else actual_of(end) for end in value)
    return value.actual if isinstance(value, Outturn) else value.get("actual") if isinstance(value, Mapping) else None


def forecast_of(series: Any) -> Any:
    return series.forecast if isinstance(series, Outturn) else series


def check_series(value: Any, info: ValidationInfo) -> Any:
    if isinstance(value, SeriesFile) or is_pandas(value):
        return value
    if isinstance(value, Outturn) or (isinstance(value, Mapping) and value.keys() & {"forecast", "actual"}):
        return nested(Outturn, value, info)
    return nested(SeriesFile, value, info) if isinstance(value, Mapping) else check_numbers(value)


Series = Annotated[Any, PlainValidator(check_series, json_schema_input_type=float | list[Any] | SeriesFile | Outturn)]
Series.__doc__ = "A field that takes a number, a list with one value a step, a `SeriesFile` or pandas data."
Numbers = Annotated[Any, PlainValidator(check_numbers, json_schema_input_type=float | list[Any])]
LabelledNumbers = Annotated[Any, PlainValidator(_check_labelled, json_schema_input_type=float | list[Any])]


class _Single(Section):
    series: Series


def checked_series(value: Any) -> Any:
    """A value that is not yet part of a section, as a `Series` field would hold it."""
    try:
        return _Single(series=value).series
    except InputError as error:
        raise InputError(replace(fault, key=fault.key[1:]) for fault in error.faults) from None


def read_series(value: Any, horizon: Horizon) -> Floats:
    """Check a value, and give one number for each step."""
    return np.array(step_values(checked_series(value), horizon))


def step_values(series: Any, horizon: Horizon) -> Floats:
    """One value for each step."""
    return unit_values(series, horizon, None)[:, 0]


def unit_values(
    series: Any, horizon: Horizon, buses: Sequence[str] | None, is_bus: Callable[[str], bool] | None = None
) -> Floats:
    """A `(steps, units)` array. `is_bus` knows the feeder's other buses, whose columns are not for these units."""
    series, shape = forecast_of(series), (horizon.steps, len(buses or [""]))
    values = _on_steps(series, horizon, buses, is_bus) if _is_table(series) else np.asarray(series, float)
    if values.ndim and len(values) != horizon.steps:
        raise InputError(
            f"{len(values)} values were given for {horizon.steps} steps. Give one value a step, a single "
            "number, or a file with timestamps, whose values are held or averaged to fit."
        )
    if values.ndim > 1 and values.shape[1:] not in ((1,), shape[1:]):
        raise InputError(f"the shape {values.shape} is not (steps, units), which is {shape}.")
    return np.broadcast_to(values[:, None] if values.ndim == 1 else values, shape)


def record_values(series: Any, horizon: Horizon) -> Floats:
    """A series of any length, at the horizon's step; NaN in its gaps."""
    if not _is_table(series := forecast_of(series)):
        return np.ravel(series)
    table, clock, columns = _open(series, None)
    values = (series.scale if isinstance(series, SeriesFile) else 1.0) * table.numbers(columns[0], gaps=True)[:, None]
    if clock is None:
        return np.asarray(values[_noted_order(table, columns), 0])
    timed = timed_values(table, clock, columns, values, horizon)
    return timed.over(np.arange(timed.starts_s[0], timed.ends_s[-1] + 1, horizon.step.total_seconds()))[:, 0]


def _is_table(series: Any) -> bool:
    return isinstance(series, SeriesFile) or is_pandas(series)


def buses_in(series: Any) -> list[str]:
    """The buses of a table with a column for each. A lone column is a bus only if it is numbered like one."""
    if not _is_table(series) or (series.column if isinstance(series, SeriesFile) else series.ndim == 1):
        return []
    if is_pandas(series) and of_index(series.columns).role is Role.DEFAULT:
        return []
    table = read_table(series, [], is_series=True)
    names = [table.header[at] for at in _value_columns(table, read_clock(table, ()))]
    buses = [re.sub(r"(?i)^bus[ _]*(?=\d)|#\d+$", "", name) for name in names]
    return buses if len(buses) > 1 or all(map(str.isdigit, buses)) else []


def _value_columns(table: Table, clock: Clock | None) -> list[int]:
    labels = {
        *((*clock.columns, *clock.others) if clock else ()),
        *(table.position(name) for name in (*table.options.where, *_STEP_LABELS) if table.has(name)),
    }
    return [position for position in range(len(table.header)) if position not in labels]


def _open(
    series: Any, buses: Sequence[str] | None, is_bus: Callable[[str], bool] | None = None
) -> tuple[Table, Clock | None, list[int]]:
    column = series.column if isinstance(series, SeriesFile) else None
    table = read_table(series, [column] if column else list(buses or ())[:5], is_series=True)
    clock = read_clock(table, [column] if column else ())
    if is_pandas(series) and clock is None:
        _check_rows(series.index, table, buses or ())
    if column:
        return table, clock, [table.position(column)]
    rest = _value_columns(table, clock)
    if len(rest) == 1 and not _names_a_bus(table.header[rest[0]], buses or (), is_bus):
        return table, read_clock(table, [table.header[rest[0]]]) if table.publisher.label else clock, rest
    is_bare_frame = is_pandas(series) and series.ndim == 2 and of_index(series.columns).role is Role.DEFAULT
    if is_bare_frame and len(rest) in (1, len(buses or ())) and not all(map(table.has, buses or [""])):
        return table, clock, rest
    if not buses or not all(buses):
        raise InputError(
            f"say which column of {table.name} to read, with `column`: {listing(table.header[at] for at in rest)}."
        )
    return table, clock, [_column_of(table, bus) for bus in buses]


def _column_of(table: Table, unit: str) -> int:
    """The second unit at bus 7 reads the column 7#2, or else 7, or else bus_7."""
    bus = re.sub(r"#\d+$", "", unit)
    return table.position(next(filter(table.has, (unit, bus, f"bus_{bus}")), bus))


def _names_a_bus(column: str, buses: Sequence[str], is_bus: Callable[[str], bool] | None) -> bool:
    """Whether a table's only column is that of one bus, and so not for all of `buses`."""
    name = re.sub(r"(?i)^bus[ _]*(?=\d)", "", column)
    if column.isdigit() or not any(buses):
        return column.isdigit()
    if {re.sub(r"#\d+$", "", bus) for bus in buses} in ({name}, {column}):
        return False
    return resembles(name, buses) or resembles(column, buses) or bool(is_bus and is_bus(column))


def _check_rows(index: Any, table: Table, buses: Sequence[str]) -> None:
    """The index of pandas data without times must number the steps, unless a column does."""
    if index.nlevels > 1 or any(table.has(name) for name in ("step", "timestep", "period", "interval")):
        return
    keys = of_index(index).keys or ()
    has_bus_columns = any(table.has(bus) for bus in buses if bus)
    if str(index.name).lower() == "bus" or (not has_bus_columns and are_buses(keys, list(map(key_of, buses)))):
        raise InputError(
            f"the index ({listing(keys)}) lists buses, where steps are expected. "
            "Give a DataFrame with a row for each step and a column for each bus, or use the device's `table`."
        )
    are_numbers = all(isinstance(key, int) for key in keys) and index.name is None  # these are put in order
    if not are_numbers and not counts_up(keys) and (_step_order(table, []) == np.arange(len(table))).all():
        raise InputError(f"the index ({listing(keys)}) holds neither times nor step numbers. {BY_POSITION}")


def _on_steps(
    series: Any, horizon: Horizon, buses: Sequence[str] | None, is_bus: Callable[[str], bool] | None
) -> Floats:
    table, clock, columns = _open(series, buses, is_bus)
    options = series if isinstance(series, SeriesFile) else SeriesFile(file=table.options.file)
    values = options.scale * np.column_stack([table.numbers(at, gaps=bool(clock or options.gaps)) for at in columns])
    if clock is None:
        check_numbers_steps(table, columns, horizon)
        steps = np.arange(len(table) + 1.0)
        timed = _filled(Timed(steps[:-1], steps[1:], values[_noted_order(table, columns)]), options)
        if np.isnan(found := timed.over(steps)).any():
            raise InputError(f"{table.name} has a gap at its start or end, which `gaps` cannot fill. Add the value.")
        return found

    edges_s = horizon.edges_s()
    if not clock.has_date:
        edges_s, clock, table, values = by_time_of_day(table, clock, values, horizon)
    elif horizon.start is None:
        first = datetime.fromtimestamp(clock.wall_s.min(), UTC).replace(tzinfo=None).isoformat(timespec="minutes")
        raise InputError(f"{table.name} has timestamps, from {first}, so the horizon needs a `start` to match them to.")
    elif options.typical_year:
        clock, table, values = _in_years(table, clock, values, horizon.start.year, edges_s)
    timed = _filled(timed_values(table, clock, columns, values, horizon, (edges_s[0], edges_s[-1])), options)
    if (missing := np.isnan(found := timed.over(edges_s)).any(axis=1)).any():
        step, covered = int(missing.argmax()), (timed.starts_s[0], timed.ends_s[-1])
        if covered[0] <= edges_s[step] and edges_s[step + 1] <= covered[1]:
            remedy = "Add it, or set `gaps` to hold or interpolate"
        else:
            span = " to ".join(map(horizon.time_label, covered))
            remedy = f"It runs from {span}; check horizon.start, or set `typical_year`"
        raise InputError(f"{table.name} has no value for step {step} ({horizon.time_labels()[step]}). {remedy}.")
    return found


def _noted_order(table: Table, columns: list[int]) -> Ints:
    order = _step_order(table, columns)
    note_reading(table, columns, order[0])
    return order


def _step_order(table: Table, used: list[int]) -> Ints:
    """Rows that carry a step number are put in its order."""
    name = next((name for name in _STEP_LABELS if table.has(name) and table.position(name) not in used), None)
    if name is None or not all(text.lstrip("-").replace(".", "", 1).isdigit() for text in table.texts(name)):
        return np.arange(len(table))
    labels = table.numbers(name)
    spacings = np.diff(np.sort(labels))
    if name not in ("step", "timestep", "period", "interval", "") and (spacings % 1).any():
        return np.arange(len(table))  # a quantity, such as T for temperature
    if (spacings == 0).any() or len(set(spacings)) > 1:
        if name in ("t", "index"):
            return np.arange(len(table))
        raise InputError(
            f"in {table.name}, the {name or 'index'} column repeats or skips a number. "
            "Give each step one row, or pick rows with `where`."
        )
    return np.argsort(labels)


def _filled(timed: Timed, options: SeriesFile) -> Timed:
    if options.gaps is None:
        return timed
    length_s = float(np.median(timed.ends_s - timed.starts_s))
    before_holes = np.flatnonzero(timed.starts_s[1:] > timed.ends_s[:-1])
    holes = [np.arange(timed.ends_s[row], timed.starts_s[row + 1], length_s) for row in before_holes]
    starts_s = np.unique(np.concatenate([timed.starts_s, *holes]))
    values = np.full((len(starts_s), timed.values.shape[1]), np.nan)
    for at, column in enumerate(timed.values.T):
        if (known := np.isfinite(column)).any():
            times_s = timed.starts_s[known]
            held_s = np.where(
                starts_s <= times_s[-1],
                np.append(-np.inf, times_s)[np.searchsorted(times_s, starts_s, "right")],
                np.inf,
            )
            values[:, at] = np.interp(
                held_s if options.gaps == "hold" else starts_s, times_s, column[known], np.nan, np.nan
            )
    return Timed(starts_s, np.append(starts_s[1:], timed.ends_s[-1]), values)


def _in_years(table: Table, clock: Clock, values: Floats, first: int, edges_s: Floats) -> tuple[Clock, Table, Floats]:
    """A typical year, moved to the year `first`, and wrapped round as far as the horizon reaches beyond that."""
    is_end = clock.label == "end"
    moments = (clock.wall_s - is_end).astype("datetime64[s]")
    months = moments.astype("datetime64[M]")
    margin_s = 2 * DAY_S  # for any difference of zones
    last = int(np.datetime64(int(edges_s[-1] + margin_s), "s").astype("datetime64[Y]").astype(int)) + 1970
    picked, times_s = [], []
    for year in range(first - 1, last + 1):
        wanted = np.datetime64(f"{year:04}-01") + months.astype(int) % 12
        moved = wanted + (moments - months)
        moved_s = moved.astype(float) + is_end
        is_needed = (year == first) | ((moved_s > edges_s[0] - margin_s) & (moved_s < edges_s[-1] + margin_s))
        picked.append(np.flatnonzero(is_needed & (moved.astype("datetime64[M]") == wanted)))  # 29 February may not fit
        times_s.append(moved_s[picked[-1]])
    rows = np.concatenate(picked)
    return replace(clock.rows(rows), wall_s=np.concatenate(times_s), day_s=None), table.rows(rows), values[rows]
