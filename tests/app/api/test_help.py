"""`help` explains every argument, field and attribute of the public interface."""

import dataclasses
import enum
import inspect
import pydoc
import re
from functools import cached_property

import pytest
from test_stored import DOCUMENTED_MEMBERS

import flexwright as fw
from flexwright import plugins
from flexwright.dsl._scheduling.options import SolveOptions

PUBLIC = {name: getattr(module, name) for module in (fw, plugins) for name in module.__all__}
SECTIONS = [name for name, value in PUBLIC.items() if inspect.isclass(value) and hasattr(value, "model_fields")]
CONSTRUCTED_BY_USERS = (*SECTIONS, "Problem", "Surrogate", "InputError", "Behaviour", "Outcome")


def entries(value):
    """The text for each name under `Args:` or `Attributes:`."""
    block = re.search(r"^(?:Args|Attributes):\n((?: {4}.*\n?)+)", inspect.getdoc(value) or "", re.MULTILINE)
    return dict(re.findall(r"^ {4}\**(\w+): (\S.*(?:\n {8}.*)*)", block[1] if block else "", re.MULTILINE))


def is_public(owner, member):
    if owner in DOCUMENTED_MEMBERS:
        return member in DOCUMENTED_MEMBERS[owner].split()
    return member == "__call__" or not member.startswith("_")


def argument_faults(name, value):
    explained, parameters = entries(value), inspect.signature(value).parameters
    for key, parameter in parameters.items():
        if key == "self" or (inspect.isclass(value) and not is_public(name, key)):
            continue
        if key not in explained:
            yield f"{name}({key}) is not explained"
        elif parameter.default is not parameter.empty and not re.search("Default|Required", explained[key]):
            yield f"{name}({key}) does not give its default"
    yield from (f"{name}({key}) is explained, but does not exist" for key in explained if key not in parameters)


def member_faults(name, cls):
    attributes = [field.name for field in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    if issubclass(cls, enum.Enum):
        attributes = list(cls.__members__)
    for key in attributes:
        if is_public(name, key) and key not in entries(cls):
            yield f"{name}.{key} is not explained"
    ours = [base for base in cls.__mro__ if base.__module__.startswith("flexwright")]
    for key in sorted({key for base in ours for key in vars(base) if is_public(name, key)}):
        member = getattr(cls, key, None)
        if isinstance(member, property | cached_property):
            if not member.__doc__ and key not in entries(cls):
                yield f"{name}.{key} is not explained"
        elif inspect.isfunction(member) or inspect.ismethod(member):
            if not inspect.getdoc(member):
                yield f"{name}.{key} has no docstring"
            yield from argument_faults(f"{name}.{key}", member)


@pytest.mark.parametrize("name", PUBLIC)
def test_every_argument_and_attribute_is_explained(name):
    value, faults = PUBLIC[name], []
    assert value.__doc__
    if inspect.isfunction(value) or name in CONSTRUCTED_BY_USERS:
        faults += argument_faults(name, value)
    if inspect.isclass(value):
        faults += member_faults(name, value)
    assert faults == []


def test_solve_lists_its_options():
    listed = re.findall(r"^ +(\w+): ", entries(fw.Problem.solve)["options"], re.MULTILINE)
    assert {"backend", *listed} == set(SolveOptions.model_fields)


@pytest.mark.parametrize("name", SECTIONS)
def test_help_on_a_section_shows_its_keys_and_none_of_pydantics_members(name):
    section = PUBLIC[name]
    section.model_rebuild()  # as on first use, when pydantic writes a signature of its own
    parameters = inspect.signature(section).parameters
    assert set(parameters) == set(section.model_fields)
    assert tuple(key for key, found in parameters.items() if found.kind != found.KEYWORD_ONLY) == section.positional
    assert not re.search("model_dump|__pydantic|Annotated", pydoc.render_doc(section))
