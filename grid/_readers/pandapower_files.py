"""Reads pandapower's JSON and Excel files as plain tables.

pandapower's own loaders import and call the modules and classes that a file names, and one of them unpickles. So they
are never used: only tables and plain values are taken, and put into an empty network.
"""

from __future__ import annotations

import io
import json
from pathlib import Path
from typing import Any

import pandapower as pp
import pandas as pd

from flexwright.dsl._base.errors import InputError
from flexwright.dsl._data.files import decode, read_bytes
from flexwright.dsl._data.workbook import read_sheets

_VALUES = ("sn_mva", "f_hz", "version", "format_version")
_OPTIONS = "user_pf_options"
_HOLDING_OBJECTS = ("controller", "characteristic", "output_writer", "protection")


def load_network(path: Path) -> Any:
    content = read_bytes(path)
    try:
        values, tables = (
            _from_excel(content, path.name) if content.startswith(b"PK") else _from_json(content, path.name)
        )
        net = pp.create_empty_network()
        for name, table in tables.items():
            if name in _HOLDING_OBJECTS:
                net[name] = pd.DataFrame({"in_service": True}, table.index)
            elif not name.startswith(("res_", "_")) and (len(table) or name not in net):
                known = net[name].dtypes.to_dict() if isinstance(net.get(name), pd.DataFrame) else {}
                typed = {column: kind for column, kind in known.items() if column in table and kind.kind in "fb"}
                net[name] = table.astype(typed)
        net.update({name: values[name] for name in (*_VALUES, _OPTIONS) if name in values})
        if not len(net.bus):
            raise KeyError("bus")
        if str(net.format_version).split(".")[:2] != str(pp.__format_version__).split(".")[:2]:
            net.format_version = values.get("format_version", values.get("version"))
            controllers, net.controller = net.controller, pp.create_empty_network().controller
            pp.convert_format(net)
            net.controller = controllers
    except InputError:
        raise
    except Exception as error:  # a foreign file can fail anywhere in pandas or pandapower
        raise InputError(
            f"{path.name} is not a readable pandapower network ({error!r:.100}). Save it with to_json or to_excel."
        ) from None
    return net


def _from_json(content: bytes, file: str) -> tuple[dict[str, Any], dict[str, Any]]:
    stored = json.loads(decode(content))
    if "node" in stored.get("data", stored):
        raise InputError(
            f"{file} is a power-grid-model file, which cannot be read. Write its nodes and lines as buses.csv and "
            "lines.csv in a folder, or build the network in pandapower."
        )
    stored = stored.get("_object", stored)
    stored = json.loads(stored) if isinstance(stored, str) else stored
    tables = {}
    for name, entry in stored.items():
        if (
            isinstance(entry, dict)
            and entry.get("_class") in ("DataFrame", "GeoDataFrame")
            and entry.get("orient") == "split"
        ):
            split = json.loads(entry["_object"])
            tables[name] = pd.DataFrame(split["data"], pd.Index(split["index"], tupleize_cols=False), split["columns"])
    values = {name: _plain(value) for name in _VALUES if (value := stored.get(name))}
    values[_OPTIONS] = {name: _plain(value) for name, value in (stored.get(_OPTIONS) or {}).items()}
    return values, tables


def _plain(value: Any) -> Any:
    """pandapower wraps NumPy's scalars, and writes their truth values as text."""
    if not isinstance(value, dict) or "_object" not in value:
        return value
    return value["_object"] in ("true", True) if value.get("_class") in ("bool", "bool_") else value["_object"]


def _from_excel(content: bytes, name: str) -> tuple[dict[str, Any], dict[str, Any]]:
    read_sheets(content, name)  # refuses a workbook that unpacks to something huge
    tables = pd.read_excel(io.BytesIO(content), sheet_name=None, index_col=0)
    parameters = tables.pop("parameters")
    values = parameters["parameter"] if "parameter" in parameters else parameters.iloc[0]
    options = tables.pop(_OPTIONS).dropna(axis=1).to_dict("records")[0] if _OPTIONS in tables else {}
    return dict(values) | {_OPTIONS: options}, {
        name: table for name, table in tables.items() if name != "dtypes" and not name.endswith("std_types")
    }
