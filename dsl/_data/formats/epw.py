"""EnergyPlus weather files: eight rows about the site, then fields that have no header."""

from __future__ import annotations

import numpy as np

from flexwright.dsl._base.errors import InputError
from flexwright.dsl._data.formats.cells import Cells
from flexwright.dsl._data.layout import Row
from flexwright.dsl._data.numbers import readings

_FIRST_FIELD = 6  # after year, month, day, hour, minute and the flags of the sources
_MISSING_FROM = {
    "Dry Bulb Temperature (C)": 99.9,
    "Dew Point Temperature (C)": 99.9,
    "Relative Humidity (%)": 999,
    "Atmospheric Station Pressure (Pa)": 999_999,
    "Extraterrestrial Horizontal Radiation (Wh/m2)": 9999,
    "Extraterrestrial Direct Normal Radiation (Wh/m2)": 9999,
    "Horizontal Infrared Radiation Intensity (Wh/m2)": 9999,
    "Global Horizontal Radiation (Wh/m2)": 9999,
    "Direct Normal Radiation (Wh/m2)": 9999,
    "Diffuse Horizontal Radiation (Wh/m2)": 9999,
    "Global Horizontal Illuminance (lux)": 999_900,
    "Direct Normal Illuminance (lux)": 999_900,
    "Diffuse Horizontal Illuminance (lux)": 999_900,
    "Zenith Luminance (cd/m2)": 9999,
    "Wind Direction (degrees)": 999,
    "Wind Speed (m/s)": 999,
    "Total Sky Cover (tenths)": 99,
    "Opaque Sky Cover (tenths)": 99,
    "Visibility (km)": 9999,
    "Ceiling Height (m)": 99_999,
    "Present Weather Observation": np.inf,
    "Present Weather Codes": np.inf,
    "Precipitable Water (mm)": 999,
    "Aerosol Optical Depth": 0.999,
    "Snow Depth (cm)": 999,
    "Days Since Last Snowfall": 99,
    "Albedo": 999,
    "Liquid Precipitation Depth (mm)": 999,
    "Liquid Precipitation Quantity (h)": 99,
}


def is_epw(rows: list[Row]) -> bool:
    return {"LOCATION", "DATA PERIODS"} <= {cells[0].upper() for _, cells in rows[:20]}


def read_epw(rows: list[Row], name: str) -> Cells:
    """Hour 1 ends at 01:00, in the standard time of the site."""
    heads = {cells[0].upper(): at for at, (_, cells) in enumerate(rows[:20])}
    (site_line, site), (_, periods) = rows[heads["LOCATION"]], rows[heads["DATA PERIODS"]]
    records = rows[heads["DATA PERIODS"] + 1 :]
    if len(site) < 10 or len(periods) < 3 or not records:
        raise InputError(f"{name} lacks the site's time zone or the records of an EPW file. Export it again.")
    is_hourly, body = readings(periods[2]).get(".") == 1, []
    for line, cells in records:
        try:
            year, month, day, hour, minute = (int(float(cell)) for cell in cells[:5])
        except (ValueError, OverflowError):
            raise InputError(f"{name}:{line} must begin with year, month, day, hour and minute. Correct it.") from None
        end_min = 60 * (hour - 1) + (60 if is_hourly else minute or 60)
        fields = map(_or_gap, cells[_FIRST_FIELD:], _MISSING_FROM.values())
        body.append((line, [f"{year:04}-{month:02}-{day:02} {end_min // 60:02}:{end_min % 60:02}", *fields]))
    return Cells.of_rows([(site_line, ["Time zone", site[-2]])], ["Interval end", *_MISSING_FROM], body)


def _or_gap(cell: str, missing_from: float) -> str:
    try:
        return "" if float(cell.replace(",", ".")) >= missing_from else cell
    except ValueError:
        return cell
