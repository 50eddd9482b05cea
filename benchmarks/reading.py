"""Reading a large CSV file.

Each file has about 100 MB. `problem.series` finds its layout, parses its times, puts them into a zone and averages a
column onto a day. Plain `pandas.read_csv` only splits the same file into columns, and leaves the times as text. Each
runs in a fresh process, whose peak memory includes the imports.
"""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import flexwright as fw
from benchmarks.common import isolated, table, timed

SIZE_BYTES = 100_000_000
FILES = {  # columns of values, separator, decimal mark, and what follows each time
    "one column, local times": (1, ",", ".", ""),
    "20 columns, times in UTC": (20, ",", ".", "Z"),
    "5 columns, decimal commas": (5, ";", ",", "+01:00"),
}


def write(path: Path, columns: int, separator: str, mark: str, suffix: str) -> int:
    rows = SIZE_BYTES // (20 + len(suffix) + 6 * columns)
    times = np.datetime64("2024-04-01T00:00:00") + np.arange(rows) * np.timedelta64(4, "s")
    values = np.random.default_rng(0).random((10_000, columns))
    cells = [separator.join(f"{value:.3f}" for value in row).replace(".", mark) for row in values]
    with path.open("w") as file:
        file.write(separator.join(["time", *(f"p{at}" for at in range(columns))]) + "\n")
        file.writelines(f"{time}{suffix}{separator}{cells[at % len(cells)]}\n" for at, time in enumerate(times))
    return rows


def series_s(path: Path) -> float:
    problem = fw.Problem(fw.Horizon(days=1, step="1h", start="2024-04-02", timezone="Europe/Berlin"))
    return timed(problem.series, fw.SeriesFile(path, "p0"))[1]


def pandas_s(path: Path, separator: str, mark: str) -> float:
    return timed(pd.read_csv, path, sep=separator, decimal=mark)[1]


def run() -> Iterator[str]:
    found = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "values.csv"
        for name, (columns, separator, mark, suffix) in FILES.items():
            rows = write(path, columns, separator, mark, suffix)
            seconds, peak_mb = isolated(series_s, path)
            plain_s, plain_mb = isolated(pandas_s, path, separator, mark)
            found.append([name, f"{rows:,}", seconds, seconds / plain_s, round(peak_mb), peak_mb / plain_mb])
    yield table(["File", "Rows", "Seconds", "Times pandas'", "Peak MB", "Times pandas'"], found)
