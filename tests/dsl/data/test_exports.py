"""Every export in the manual's table is read with the keys given there, also on the days when the clocks change."""

import re
from pathlib import Path

import pandas as pd
import pytest
import yaml
from exports import EXPORTS, value_at
from support import ROOT

import flexwright as fw

SECTION = (ROOT / "docs/data.md").read_text("utf-8").split("### Exports")[1].split("\n## ")[0]
MANUAL = {name: yaml.safe_load(f"{{{keys}}}") for name, keys in re.findall(r"\| (.+?) \| `(column.+?)` \|", SECTION)}


def test_the_manual_and_the_samples_list_the_same_exports():
    assert list(MANUAL) == list(EXPORTS)


@pytest.mark.parametrize("season", range(3), ids=["summer", "spring", "autumn"])
@pytest.mark.parametrize("name", MANUAL)
def test_an_export(name, season):
    export = EXPORTS[name]
    changes = ("2024-03-10", "2024-11-03") if "America" in export.zone else ("2024-03-31", "2024-10-27")
    day = ("2024-07-15", *changes)[season]
    Path("export").write_text(export.text(day), "utf-8")
    horizon = fw.Horizon(days=1, step="1h", start=day, timezone=export.user_zone)
    expected = [value_at(pd.Timestamp(start)) for start in horizon.time_labels()]
    assert fw.Problem(horizon).series({"file": "export", **MANUAL[name]}) == pytest.approx(expected)
