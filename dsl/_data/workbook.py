"""Excel sheets as rows of text. Formulas are never evaluated; their saved values are read."""

from __future__ import annotations

import io
import warnings
import zipfile
from datetime import datetime, time, timedelta
from typing import Any

from flexwright.dsl._base.errors import InputError
from flexwright.dsl._data.files import MAX_FILE_BYTES
from flexwright.dsl._data.layout import Row, trimmed


def cell_text(value: Any) -> str:
    if isinstance(value, float):
        if value.is_integer():
            return str(int(value))
        decimals = repr(value).partition(".")[2]
        # With an exponent, the point cannot be taken for a thousands separator.
        return f"{value!r}e0" if len(decimals) == 3 else repr(value)
    if isinstance(value, datetime | time):
        return value.isoformat()
    if isinstance(value, timedelta):
        return f"{value // timedelta(hours=1):02}:{value // timedelta(minutes=1) % 60:02}"
    return "" if value is None else str(value)


def read_sheets(content: bytes, name: str) -> dict[str, list[Row]]:
    import openpyxl

    try:
        if sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content)).infolist()) > MAX_FILE_BYTES:
            raise InputError(f"{name} unpacks to more than {MAX_FILE_BYTES >> 20} MiB. Cut it down.")
        sheets = {}
        with warnings.catch_warnings(action="ignore"):
            for sheet in openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True).worksheets:
                sheet.reset_dimensions()  # some exporters declare them wrongly
                rows = (
                    trimmed(line, list(map(cell_text, cells)))
                    for line, cells in enumerate(sheet.iter_rows(values_only=True), 1)
                )
                sheets[sheet.title] = [row for row in rows if row[1]]
    except InputError:
        raise
    except Exception:  # openpyxl passes on those of zipfile and of its XML parser
        raise InputError(f"{name} is not a readable Excel workbook. Save it as .xlsx or CSV.") from None
    return sheets
