"""Flexwright: declare a scheduling problem on a feeder, compile it for any solver, and verify the result.

The names in `__all__` here and in `flexwright.plugins` are the whole public interface.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

if _TYPE_CHECKING:
    from flexwright._batch import solve_many
    from flexwright._bench.campaign import bench
    from flexwright._compiled import CompiledProblem
    from flexwright._loader import load
    from flexwright._problem import Problem
    from flexwright._result import Result
    from flexwright._stored import load_result
    from flexwright._training import Training
    from flexwright._verification import Certificate, Verification
    from flexwright.dsl._data.series import SeriesFile
    from flexwright.dsl._data.table import TableFile
    from flexwright.dsl._devices.battery import Battery
    from flexwright.dsl._devices.building import Building
    from flexwright.dsl._devices.ensemble import Ensemble
    from flexwright.dsl._devices.generator import Generator
    from flexwright.dsl._devices.renewable import Renewable
    from flexwright.dsl._errors import FlexwrightError, InputError, SolverError
    from flexwright.dsl._expression import Expression, between, concatenate, stack
    from flexwright.dsl._feeder import Feeder, Learned, TrainingOptions
    from flexwright.dsl._forecast_error import ForecastError
    from flexwright.dsl._functions import absolute, maximum, minimum, norm
    from flexwright.dsl._horizon import Horizon
    from flexwright.dsl._market import Regulation, Tariff
    from flexwright.dsl._random import Risk
    from flexwright.dsl._surrogates.domain import Domain
    from flexwright.dsl._surrogates.surrogate import Surrogate

__version__ = "0.1.0"

# Loaded on first use, so that the command line starts without NumPy.
_MODULES = {
    "_batch": ["solve_many"],
    "_bench.campaign": ["bench"],
    "_compiled": ["CompiledProblem"],
    "_loader": ["load"],
    "_problem": ["Problem"],
    "_result": ["Result"],
    "_stored": ["load_result"],
    "_training": ["Training"],
    "_verification": ["Certificate", "Verification"],
    "dsl._data.series": ["SeriesFile"],
    "dsl._data.table": ["TableFile"],
    "dsl._devices.battery": ["Battery"],
    "dsl._devices.building": ["Building"],
    "dsl._devices.ensemble": ["Ensemble"],
    "dsl._devices.generator": ["Generator"],
    "dsl._devices.renewable": ["Renewable"],
    "dsl._errors": ["FlexwrightError", "InputError", "SolverError"],
    "dsl._expression": ["Expression", "between", "concatenate", "stack"],
    "dsl._feeder": ["Feeder", "Learned", "TrainingOptions"],
    "dsl._forecast_error": ["ForecastError"],
    "dsl._functions": ["absolute", "maximum", "minimum", "norm"],
    "dsl._horizon": ["Horizon"],
    "dsl._market": ["Regulation", "Tariff"],
    "dsl._random": ["Risk"],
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
    "Battery",
    "Building",
    "Certificate",
    "CompiledProblem",
    "Domain",
    "Ensemble",
    "Expression",
    "Feeder",
    "FlexwrightError",
    "ForecastError",
    "Generator",
    "Horizon",
    "InputError",
    "Learned",
    "Problem",
    "Regulation",
    "Renewable",
    "Result",
    "Risk",
    "SeriesFile",
    "SolverError",
    "Surrogate",
    "TableFile",
    "Tariff",
    "Training",
    "TrainingOptions",
    "Verification",
    "absolute",
    "bench",
    "between",
    "concatenate",
    "load",
    "load_result",
    "maximum",
    "minimum",
    "norm",
    "solve_many",
    "stack",
]
