"""An OpenDSS engine of our own, which shares nothing with any that the user runs in the same process."""

from __future__ import annotations

import locale
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import zip_longest
from typing import Any

import numpy as np

from flexwright.dsl._base.errors import InputError

_ABILITIES = ("AllowDOScmd", "AllowEditor", "AllowForms", "AllowChangeDir")
_CONTROL_LIMIT = 485  # the engine's number for "Max Control Iterations Exceeded"
_REMEDIES = {
    266: "Give it a name of its own, or write `Edit` for `New`",
    **dict.fromkeys((265, 301), "Put `New Circuit` before this line, or name the master that redirects to this file"),
}
_turn = threading.RLock()


@contextmanager
def engine(commands: Sequence[str], places: Sequence[str] = ()) -> Iterator[Any]:
    """With these commands run. What the engine objects to becomes an InputError. It is unusable after the block."""
    users_locale = locale.setlocale(locale.LC_ALL)
    try:
        import opendssdirect
    except ImportError:
        raise InputError("reading OpenDSS needs its engine. Run: pip install 'flexwright[opendss]'") from None
    locale.setlocale(locale.LC_ALL, users_locale)  # loading the engine changes it, which upsets SCIP among others
    with _confined(opendssdirect.Basic):
        dss = opendssdirect.NewContext()
        try:
            for command, place in zip_longest(commands, places, fillvalue=""):
                run(dss, command, place)
            yield dss
        except opendssdirect.DSSException as error:
            raise _objection(error) from None
        finally:
            _dispose(dss)


def run(dss: Any, command: str, place: str = "") -> bool:
    """Returns False for a `Solve` that ends at the limit of control iterations."""
    from opendssdirect import DSSException

    try:
        dss.Text.Command(command)
        if command == "Solve" and not dss.Solution.Converged():
            dss.Solution.SolveDirect()  # or the next one would start from voltages that have run away
    except DSSException as error:
        if error.args[0] == _CONTROL_LIMIT:
            return False
        raise _objection(error, place) from None
    return True


def _objection(error: Exception, place: str = "") -> InputError:
    message = " ".join(str(error.args[-1]).split())[:400].rstrip(".")
    remedy = _REMEDIES.get(error.args[0], "Correct this line" if place else "Correct the master")
    return InputError(f"OpenDSS says: {message}. {remedy}.", place=place)


@contextmanager
def _confined(settings: Any) -> Iterator[None]:
    """These switches are the whole process's, so they are put back. With the last on, a new engine changes folder."""
    with _turn:
        before = {name: getattr(settings, name)() for name in _ABILITIES}
        try:
            for name in _ABILITIES:
                getattr(settings, name)(False)
            yield
        finally:
            for name, was_on in before.items():
                getattr(settings, name)(was_on)


def _dispose(dss: Any) -> None:
    """The library's registries would keep every engine for good."""
    from dss_python_backend.events import EventCallbackManager

    dss.Basic.ClearAll()
    binding = dss._api_util
    binding.unregister_callbacks()
    binding.unregister_callbacks = lambda: None  # its finaliser calls this, which would register the engine anew
    for registry in (type(dss)._ctx_to_dss, type(binding)._ctx_to_util, EventCallbackManager._ctx_to_manager):
        registry.pop(binding.ctx, None)
    binding.ffi.release(binding.ctx)  # now: the collector may run in a solver's thread, where this crashes the process


def as_complex(pairs: Sequence[float]) -> np.ndarray:
    return np.array(pairs, float).view(complex)


def admittance_s(dss: Any) -> np.ndarray:
    """Of the active element. The engine lists it column by column."""
    values = as_complex(dss.CktElement.YPrim())
    return values.reshape(round(len(values) ** 0.5), -1).T


def nodes_of(dss: Any) -> np.ndarray:
    """Of the active element, as `(terminals, conductors)`. The engine counts from 1, and has 0 for earth."""
    return np.array(dss.CktElement.NodeRef(), np.int64).reshape(dss.CktElement.NumTerminals(), -1) - 1


def numbers_of(dss: Any, key: str) -> list[float]:
    """A property of the active element that is an array."""
    return [float(text) for text in dss.Properties.Value(key).strip("[] ").replace(",", " ").split()]


def active(dss: Any, kind: str) -> Iterator[str]:
    """Makes each enabled element of a class the active one in turn, and gives its name."""
    dss.Circuit.SetActiveClass(kind)
    for name in dss.ActiveClass.AllNames() if dss.ActiveClass.Count() else ():
        dss.Circuit.SetActiveElement(f"{kind}.{name}")
        if dss.CktElement.Enabled():
            yield name
