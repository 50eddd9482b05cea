"""Builds a `Problem` from a spec file, through the same calls that a Python user makes."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from flexwright._api.problem import Problem
from flexwright.dsl._algebra.formulas import parse_constraint, parse_expression
from flexwright.dsl._base.errors import Fault, Faults, InputError, Key, located, under
from flexwright.dsl._data.reading import noting_readings
from flexwright.dsl._scheduling.devices.injection import POWERS, Injection
from flexwright.dsl._spec.document import read_document
from flexwright.dsl._spec.schema import Spec, salvage

_NAMED_SECTIONS = ("parameters", "devices", "variables", "surrogates", "random")


def load(path: str | Path, overrides: Mapping[str, Any] | None = None) -> Problem:
    """Read a spec as a `Problem`. The `InputError` for a faulty one lists all its faults, with file and line.

    Args:
        path: The YAML file.
        overrides: Values that replace a spec's, by dotted key, such as `{"verify.repair": False}`. Default: none.
    """
    path, problem = Path(path), Problem()
    with problem._watch.stage("load"), noting_readings(problem._readings):
        document = read_document(path, overrides or {})
        problem._case.model.locate = document.locate
        problem._name = spec_name(path)
        with located(document.locate):
            spec, faults, dropped = salvage(document.data, path.resolve().parent)
            if spec is not None:
                if not {"solve", "solve.log"} & set(overrides or {}):
                    spec = _with_log_beside(spec, path.resolve().parent)
                found = _Builder(problem, spec, dropped).build()
                faults += [fault for fault in found if not any(_follows(fault, key) for key in dropped)]
            if faults:
                raise InputError(faults)
    return problem


def _with_log_beside(spec: Spec, folder: Path) -> Spec:
    """A spec may be someone else's, so it writes to no file but a log in its own folder."""
    if isinstance(spec.solve.log, bool):
        return spec
    log = (folder / spec.solve.log).resolve()
    if log.suffix != ".log" or not log.is_relative_to(folder):
        raise InputError(
            "a spec's log is a `.log` file within its folder. For another, use --set solve.log=PATH.", ("solve", "log")
        )
    return spec.model_copy(update={"solve": spec.solve.changed(log=log)})


def spec_name(path: Path) -> str:
    return path.resolve().parent.name if path.stem == "spec" else path.stem


def _follows(fault: Fault, dropped: Key) -> bool:
    """Whether a fault only comes from a value having been left out for another fault."""
    is_missing_beside = fault.key[:-1] == dropped[:-1] and fault.message.startswith("this is required")
    return fault.key[: len(dropped)] == dropped or is_missing_beside


class _Builder:
    def __init__(self, problem: Problem, spec: Spec, dropped: list[Key]) -> None:
        self._problem, self._spec, self._faults = problem, spec, Faults()
        self._names = problem._names
        self._failed = {str(key[1]) for key in dropped if key[0] in _NAMED_SECTIONS and len(key) > 1}

    @contextmanager
    def _declaring(self, name: str) -> Iterator[None]:
        with self._faults.gather():
            yield
        if name not in self._names:
            self._failed.add(name)

    def _is_readable(self, formula: str) -> bool:
        """A formula that names a faulty declaration would only repeat that fault."""
        return not set(re.findall(r"\w+", formula)) & self._failed

    def _add_injection(self, name: str, device: Injection) -> None:
        formulas = {key: text for key in POWERS if isinstance(text := getattr(device, key), str)}
        with self._declaring(name):
            if all(map(self._is_readable, formulas.values())):
                for key, formula in formulas.items():
                    with self._reading("devices", name, key):
                        device = device.changed(**{key: parse_expression(formula, self._problem._names_in(formula))})
                self._problem.add(name, device)

    def build(self) -> list[Fault]:
        problem, spec, names = self._problem, self._spec, self._names
        problem._options, problem._repair, problem._rolling = spec.solve, spec.verify.repair, spec.rolling
        problem._set_up(
            self._faults,
            spec.horizon,
            spec.feeder,
            spec.tariff,
            spec.regulation,
            spec.forecast_error,
            spec.risk,
            spec.connection,
        )
        if spec.feeder and spec.feeder.source and problem._case.grid is None:
            self._failed.add("feeder")
        for name, source in spec.surrogates.items():
            with self._declaring(name), problem._declaring("surrogates", name):
                names[name] = problem._declarations.surrogates[name] = source._load(name)
        for name, values in spec.parameters.items():
            with self._declaring(name):
                problem.parameter(name, values)
        for name, device in spec.devices.items():
            if not isinstance(device, Injection):
                with self._declaring(name):
                    problem.add(name, device)
        for name, variable in spec.variables.items():
            with self._declaring(name):
                with self._reading("variables", name):
                    declared = {key: self._bound(value) for key, value in variable}
                if not any(value is None for key, value in declared.items() if key != "size"):
                    problem.variable(name, **declared)
        for name, random in spec.random.items():
            with self._declaring(name):
                problem.random(name, **dict(random))
        for name, device in spec.devices.items():
            if isinstance(device, Injection):  # its formulas may name all of the above
                self._add_injection(name, device)
        for name, constraint in spec.constraints.items():
            if self._is_readable(constraint.require):
                with self._faults.gather():
                    with self._reading("constraints", name):
                        comparisons = parse_constraint(constraint.require, problem._names_in(constraint.require))
                    problem.require(name, *comparisons, **constraint.model_dump(exclude={"require"}))
        for direction, formula in spec.objective or ():
            if formula is not None and self._is_readable(formula):
                with self._faults.gather():
                    with self._reading("objective", direction):
                        objective = parse_expression(formula, problem._names_in(formula))
                    problem._add_objective(objective, maximize=direction == "maximize")
        if not self._failed:
            with self._faults.gather():
                problem._case.with_errors()
        return self._faults.found

    def _bound(self, value: Any) -> Any:
        """None for a formula that names a faulty declaration."""
        if not isinstance(value, str):
            return value
        return parse_expression(value, self._problem._names_in(value)) if self._is_readable(value) else None

    def _reading(self, *key: str) -> Any:
        model = self._problem._case.model
        model.place = model.locate(key)
        return under(*key)
