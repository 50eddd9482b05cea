"""Flexwright: declare a scheduling problem on a feeder, compile it for any solver, and verify the result.

The names in `__all__` here and in `flexwright.plugins` are the whole public interface.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from flexwright.dsl._base.version import __version__ as __version__

if _TYPE_CHECKING:
    from flexwright._api.batch import solve_many
    from flexwright._api.compiled import CompiledProblem
    from flexwright._api.loader import load
    from flexwright._api.problem import Problem
    from flexwright._api.result import Result, load_result
    from flexwright._api.rolling import Plan, Rolling
    from flexwright._api.training import Training
    from flexwright._bench.campaign import bench
    from flexwright._checking.verification import Certificate, Verification
    from flexwright.dsl._algebra.expression import Expression, between, concatenate, stack
    from flexwright.dsl._algebra.functions import absolute, maximum, minimum, norm
    from flexwright.dsl._algebra.logic import implies
    from flexwright.dsl._algebra.risk import Risk
    from flexwright.dsl._base.errors import FlexwrightError, InputError, SolverError
    from flexwright.dsl._data.horizon import Horizon
    from flexwright.dsl._data.series import SeriesFile
    from flexwright.dsl._data.table import TableFile
    from flexwright.dsl._scheduling.devices.appliance import Appliance
    from flexwright.dsl._scheduling.devices.battery import Battery
    from flexwright.dsl._scheduling.devices.building import Building
    from flexwright.dsl._scheduling.devices.ensemble import Ensemble
    from flexwright.dsl._scheduling.devices.ev import Ev
    from flexwright.dsl._scheduling.devices.generator import Generator
    from flexwright.dsl._scheduling.devices.injection import Injection
    from flexwright.dsl._scheduling.devices.load import Load
    from flexwright.dsl._scheduling.devices.renewable import Renewable
    from flexwright.dsl._scheduling.devices.tank import Tank
    from flexwright.dsl._scheduling.feeder import Feeder, Learned, TrainingOptions
    from flexwright.dsl._scheduling.forecast_error import ForecastError
    from flexwright.dsl._scheduling.market import Connection, Regulation, Tariff
    from flexwright.dsl._scheduling.thermal.nodes import Node
    from flexwright.dsl._surrogates.domain import Domain
    from flexwright.dsl._surrogates.surrogate import Surrogate

# Loaded on first use, so that the command line starts without NumPy.
_MODULES = {
    "_api.batch": ["solve_many"],
    "_api.compiled": ["CompiledProblem"],
    "_api.loader": ["load"],
    "_api.problem": ["Problem"],
    "_api.result": ["Result", "load_result"],
    "_api.rolling": ["Plan", "Rolling"],
    "_api.training": ["Training"],
    "_bench.campaign": ["bench"],
    "_checking.verification": ["Certificate", "Verification"],
    "dsl._algebra.expression": ["Expression", "between", "concatenate", "stack"],
    "dsl._algebra.functions": ["absolute", "maximum", "minimum", "norm"],
    "dsl._algebra.logic": ["implies"],
    "dsl._algebra.risk": ["Risk"],
    "dsl._base.errors": ["FlexwrightError", "InputError", "SolverError"],
    "dsl._data.horizon": ["Horizon"],
    "dsl._data.series": ["SeriesFile"],
    "dsl._data.table": ["TableFile"],
    "dsl._scheduling.devices.appliance": ["Appliance"],
    "dsl._scheduling.devices.battery": ["Battery"],
    "dsl._scheduling.devices.building": ["Building"],
    "dsl._scheduling.devices.ensemble": ["Ensemble"],
    "dsl._scheduling.devices.ev": ["Ev"],
    "dsl._scheduling.devices.generator": ["Generator"],
    "dsl._scheduling.devices.injection": ["Injection"],
    "dsl._scheduling.devices.load": ["Load"],
    "dsl._scheduling.devices.renewable": ["Renewable"],
    "dsl._scheduling.devices.tank": ["Tank"],
    "dsl._scheduling.thermal.nodes": ["Node"],
    "dsl._scheduling.feeder": ["Feeder", "Learned", "TrainingOptions"],
    "dsl._scheduling.forecast_error": ["ForecastError"],
    "dsl._scheduling.market": ["Connection", "Regulation", "Tariff"],
    "dsl._surrogates.domain": ["Domain"],
    "dsl._surrogates.surrogate": ["Surrogate"],
}


def __dir__() -> list[str]:
    return __all__


def __getattr__(name: str) -> object:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(_import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module 'flexwright' has no attribute {name!r}")


__all__ = [
    "Appliance",
    "Battery",
    "Building",
    "Certificate",
    "CompiledProblem",
    "Connection",
    "Domain",
    "Ensemble",
    "Ev",
    "Expression",
    "Feeder",
    "FlexwrightError",
    "ForecastError",
    "Generator",
    "Horizon",
    "Injection",
    "InputError",
    "Learned",
    "Load",
    "Node",
    "Plan",
    "Problem",
    "Regulation",
    "Renewable",
    "Result",
    "Risk",
    "Rolling",
    "SeriesFile",
    "SolverError",
    "Surrogate",
    "TableFile",
    "Tank",
    "Tariff",
    "Training",
    "TrainingOptions",
    "Verification",
    "absolute",
    "bench",
    "between",
    "concatenate",
    "implies",
    "load",
    "load_result",
    "maximum",
    "minimum",
    "norm",
    "solve_many",
    "stack",
]
