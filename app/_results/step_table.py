"""Values by scenario, step and place, such as the buses' voltages, as a DataFrame and as CSV."""

from __future__ import annotations

import csv
import io
import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from flexwright._results.schedule import Schedule, as_text_cell
from flexwright.dsl._base.arrays import Floats

_LABEL_COLUMNS = ("step", "time", "scenario")


@dataclass(frozen=True, eq=False)
class StepTable:
    """`values` is `(scenarios, steps, columns)`. Its scenarios are the schedule's, or only the baseline."""

    columns: list[str]
    values: Floats

    def to_frame(self, schedule: Schedule, column_name: str | None) -> Any:
        import pandas as pd

        index = pd.RangeIndex(len(schedule.times), name="step")
        if len(self.values) > 1:
            index = pd.MultiIndex.from_product([schedule.scenarios, index], names=["scenario", "step"])
        columns = pd.Index(self.columns, name=column_name)
        return pd.DataFrame(self.values.reshape(len(index), -1), index, columns, copy=True)

    def to_csv(self, schedule: Schedule) -> str:
        buffer = io.StringIO()
        writer = csv.writer(buffer, lineterminator="\n")
        writer.writerow([*_LABEL_COLUMNS, *map(as_text_cell, self.columns)])
        labels = itertools.product(schedule.scenarios[: len(self.values)], enumerate(schedule.times))
        for (scenario, (step, time)), row in zip(labels, itertools.chain(*self.values), strict=True):
            writer.writerow([step, time, scenario, *("" if math.isnan(value) else value for value in row.tolist())])
        return buffer.getvalue()

    @staticmethod
    def from_csv(text: str, schedule: Schedule) -> StepTable:
        header, *rows = (row[len(_LABEL_COLUMNS) :] for row in csv.reader(io.StringIO(text)))
        values = np.array([[float(cell or "nan") for cell in row] for row in rows])
        columns = [name.removeprefix("'") for name in header]
        return StepTable(columns, values.reshape(-1, len(schedule.times), len(columns)))
