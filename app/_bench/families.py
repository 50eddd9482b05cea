"""Instances of any size for the four kinds of problem, each a bundled example with some keys changed."""

from __future__ import annotations

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from flexwright._api.examples import example_spec, examples
from flexwright.dsl._base.errors import InputError, suggestion
from flexwright.dsl._data.table import read_table
from flexwright.grid._readers.source import read_network


def loaded_buses(feeder: str, count: int | None = None) -> list[str]:
    """Largest load first; past the last, they come round again."""
    network = read_network(feeder)
    buses = [
        network.buses[at] for at in np.argsort(-network.load_kva.real, kind="stable") if network.load_kva[at].real > 0
    ]
    return buses if count is None else np.resize(buses, count).tolist()


def _regulation(steps: int) -> dict[str, Any]:
    import pandas as pd

    folder, hours = example_spec("regulation").parent, np.arange(steps) % 24
    day, gains = read_table(folder / "day.csv"), pd.read_csv(folder / "gains.csv")
    columns = {
        "feeder.load_scale": "load",
        "tariff.buy_per_kwh": "buy",
        "tariff.sell_per_kwh": "sell",
        "regulation.up_per_kw_h": "up",
        "regulation.down_per_kw_h": "down",
        "devices.buildings.outdoor_c": "outdoor_c",
        "devices.solar.forecast_kw": "pv_kw",
    }
    series = {key: day.numbers(column)[hours] for key, column in columns.items()}
    return series | {"horizon.steps": steps, "devices.buildings.gains_kw": gains.iloc[hours].reset_index(drop=True)}


def _plants(count: int, feeder: str, forecast_kw: Any) -> dict[str, Any]:
    import pandas as pd

    rng, names = np.random.default_rng(0), [f"plant{number}" for number in range(count)]
    errors = 0.6 * (0.7 * rng.beta(2, 4, (3000, count)) + 0.3 * rng.beta(2, 4, (3000, 1)) - 1 / 3)
    plants = {
        name: {"type": "renewable", "bus": bus, "forecast_kw": forecast_kw / count}
        for name, bus in zip(names, loaded_buses(feeder, count), strict=True)
    }
    return {"devices": plants, "forecast_error.samples": pd.DataFrame(errors, columns=names), "feeder.source": feeder}


def _wind(plants: int) -> dict[str, Any]:
    forecast_kw = 2 * read_table(example_spec("wind").parent / "day.csv").numbers("wind_kw")
    return _plants(plants, "ieee123", forecast_kw) | {"feeder.voltage_pu": [0.94, 1.05]}


def _ensembles(count: int) -> dict[str, Any]:
    feeder, settings = ("ieee123", {}) if count <= 85 else ("ieee8500", {"slack_pu": 1.05, "load_scale": 0.65})
    buses = loaded_buses(feeder)
    return {
        "feeder": {"source": feeder, "voltage_pu": [0.95, 1.06], **settings},
        "devices.homes.bus": buses[:count],
        "devices.solar.bus": buses[::12][:10],
        "devices.engine.bus": buses[1],
    }


FAMILIES: dict[str, Callable[[int], dict[str, Any]]] = {
    "regulation": _regulation,
    "wind": _wind,
    "hosting": lambda plants: _plants(plants, "ieee33", 8000.0),
    "ensembles": _ensembles,
}


def find_instance(name: str) -> tuple[Path, Callable[[], dict[str, Any]]]:
    """The spec behind a path, an example's name or `FAMILY:SIZE`, and a function that makes its overrides."""
    if Path(name).is_file():
        return Path(name).resolve(), dict
    if name in examples():
        return example_spec(name), dict
    if (sized := re.fullmatch(r"(\w+):([1-9]\d{0,2})", name)) and sized[1] in FAMILIES:
        return example_spec(sized[1]), lambda: FAMILIES[sized[1]](int(sized[2]))
    raise InputError(
        f"{name} is no file, example or FAMILY:SIZE. "
        f"{suggestion(name, [*examples(), *(f'{family}:10' for family in FAMILIES)])}"
    )
