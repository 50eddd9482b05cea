"""What a plug-in is written against: a device, a surrogate, a chance method or a backend."""

from flexwright.backends._backend import Backend, Settings
from flexwright.compilers._chance.group import Counterpart, Limits, Request
from flexwright.compilers._program import Feature, Outcome, Program
from flexwright.dsl._algebra.scope import Scope
from flexwright.dsl._data.series import Series
from flexwright.dsl._scheduling.device import Behaviour, Device
from flexwright.dsl._scheduling.site import Site
from flexwright.dsl._surrogates.imported import SurrogateKind

__all__ = [
    "Backend",
    "Behaviour",
    "Counterpart",
    "Device",
    "Feature",
    "Limits",
    "Outcome",
    "Program",
    "Request",
    "Scope",
    "Series",
    "Settings",
    "Site",
    "SurrogateKind",
]
