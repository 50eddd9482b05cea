"""An OpenDSS engine of our own, which shares nothing with any that the user runs in the same process."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from flexwright.dsl._base.errors import InputError


@contextmanager
def engine(commands: Sequence[str], places: Sequence[str] = ()) -> Iterator[Any]:
    """With these commands run. What the engine objects to becomes an InputError."""
    try:
        import opendssdirect
    except ImportError:
        raise InputError("reading OpenDSS needs its engine. Run: pip install 'flexwright[opendss]'") from None
    dss = opendssdirect.NewContext()
    dss.Basic.AllowChangeDir(False)
    try:
        for command in commands:
            dss.Text.Command(command)
        yield dss
    except opendssdirect.DSSException as error:
        raise InputError(f"OpenDSS says: {error}") from None


def as_complex(pairs: Sequence[float]) -> np.ndarray:
    return np.array(pairs, float).view(complex)


def admittance_s(dss: Any) -> np.ndarray:
    """Of the active element. The engine lists it column by column."""
    values = as_complex(dss.CktElement.YPrim())
    return values.reshape(round(len(values) ** 0.5), -1).T


def nodes_of(dss: Any) -> np.ndarray:
    """Of the active element, as `(terminals, conductors)`. The engine counts from 1, and has 0 for earth."""
    return np.array(dss.CktElement.NodeRef(), np.int64).reshape(dss.CktElement.NumTerminals(), -1) - 1


def active(dss: Any, kind: str) -> Iterator[str]:
    """Makes each enabled element of a class the active one in turn, and gives its name."""
    dss.Circuit.SetActiveClass(kind)
    for name in dss.ActiveClass.AllNames() if dss.ActiveClass.Count() else ():
        dss.Circuit.SetActiveElement(f"{kind}.{name}")
        if dss.CktElement.Enabled():
            yield name
