"""Finds when each row of a table holds."""

from datetime import UTC, datetime, tzinfo

import numpy as np

from flexwright.dsl._arrays import Floats
from flexwright.dsl._data.table import Table


def row_times(table: Table, zone: tzinfo | None) -> tuple[Floats, Floats] | None:
    if not table.has("timestamp"):
        return None
    moments = [datetime.fromisoformat(text) for text in table.texts("timestamp")]
    starts_s = np.array([moment.replace(tzinfo=moment.tzinfo or zone or UTC).timestamp() for moment in moments])
    return starts_s, starts_s + np.diff(np.sort(starts_s)).min()
