"""Works out the fields that a MATPOWER case file assigns. The text is parsed and walked; none of it is run.

It knows the part of MATLAB that case files use: matrices, arithmetic, variables, and rows and columns of a field.
"""

from __future__ import annotations

import ast
import re
import warnings
from collections.abc import Callable, Collection, Iterator
from typing import Any

import numpy as np

from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._base.errors import InputError

_NUMBERED_FROM_ONE = (
    "PQ PV REF NONE",
    "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN",
    "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN",
    "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS ANGMIN ANGMAX",
)
_CONSTANTS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf} | {
    name: number for names in _NUMBERED_FROM_ONE for number, name in enumerate(names.split(), start=1)
}
_FUNCTIONS: dict[str, Callable[[Floats], Floats]] = {
    "abs": np.abs,
    "sqrt": np.sqrt,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
}
# For Python's parser, the elementwise operators become others of the same precedence.
_IN_PYTHON = {".*": "@", "./": "//", "^": "**", ":": "..."}
_OPERATORS: dict[type, Callable[[Floats, Floats], Floats]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.MatMult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.divide,
    ast.Pow: np.power,
}
_LONGEST_FORMULA = 10_000

_TEXT = r"""(?<![\w\])}.'])'(?:[^'\n]|'')*'|"[^"\n]*\""""  # after a value, an apostrophe transposes
_TEXT_OR_COMMENT = re.compile(rf"({_TEXT})|[%#].*|(\.\.\.).*\n?")
_STATEMENT = re.compile(r"(?:\[[^\[\]]*\]|\{[^{}]*\}|[^;\n])+")
_ASSIGNMENT = re.compile(r"(mpc\.)?(\w+)\s*(\([^=]*\))?\s*=\s*(.+)", re.DOTALL)
_DECLARATION = re.compile(r"end|endfunction|define_constants|\[[\w\s,~]*\]\s*=\s*idx_(bus|gen|brch|cost)")
_LITERAL = re.compile(r"\[[^\[\]]*\]|\{[^{}]*\}|''|[\d.eE+-]+")
# In brackets, space separates values unless it belongs to an operator: [1 - 2] has one, and [1 -2] has two.
_SPACE_IN_A_VALUE = re.compile(r" ?(\.?[*/^]) ?| ?([+-]) |(\() | (\))")


def read_fields(text: str, wanted: Collection[str], file: str) -> dict[str, Floats]:
    """Each field of `mpc`, as a matrix. Those that are not `wanted` are left empty."""
    workspace = _Workspace(wanted)
    for position, statement in enumerate(_statements(text, file)):
        if _DECLARATION.fullmatch(statement) or (position == 0 and re.match(r"function\b", statement)):
            continue
        try:
            with np.errstate(all="raise", under="ignore"), warnings.catch_warnings(action="ignore"):
                workspace.assign(statement)
        except (ValueError, SyntaxError, ArithmeticError, RecursionError, MemoryError) as error:
            reason = f" ({error})" if isinstance(error, _NotUnderstoodError) else ""
            raise InputError(
                f"{file} has code that may change the case, and is not run: {' '.join(statement.split())[:60]}"
                f"{reason}. Correct it, or load the case in MATPOWER and write it with savecase."
            ) from None
    return workspace.fields


def _statements(text: str, file: str) -> Iterator[str]:
    """Without comments, and with each text emptied."""
    lines, depth = [], 0
    for line in text.split("\n"):
        if line.strip() in ("%{", "#{"):
            depth += 1
        elif depth:
            depth -= line.strip() in ("%}", "#}")
        else:
            lines.append(" ".join(line.split()))
    if depth:
        raise InputError(f"{file} has a block comment that never ends. Close it with %}} on a line of its own.")
    code = _TEXT_OR_COMMENT.sub(lambda found: "''" if found[1] else " " if found[2] else "", "\n".join(lines))
    return filter(None, map(str.strip, _STATEMENT.findall(code)))


class _NotUnderstoodError(ValueError):
    """With a reason that is fit to show."""


def _cells(row: str) -> list[str]:
    return _SPACE_IN_A_VALUE.sub(r"\1\2\3\4", " ".join(row.split())).replace(",", " ").split()


def _parse(formula: str) -> ast.expr:
    if len(formula) > _LONGEST_FORMULA:
        raise _NotUnderstoodError("it is too long for a formula")
    formula = re.sub(r"\[([^\[\];\n]*)\]", lambda found: f"[{','.join(_cells(found[1]))}]", formula)
    for matlab, python in _IN_PYTHON.items():
        formula = formula.replace(matlab, python)
    return ast.parse(formula, mode="eval").body


class _Workspace:
    """As in MATLAB, every value is a matrix."""

    def __init__(self, wanted: Collection[str]) -> None:
        self._wanted = wanted
        self._variables = {name: np.full((1, 1), value, float) for name, value in _CONSTANTS.items()}
        self.fields: dict[str, Floats] = {}

    def assign(self, statement: str) -> None:
        if (found := _ASSIGNMENT.fullmatch(statement)) is None:
            raise ValueError(statement)
        is_field, name, index, formula = found.groups()
        if is_field and name not in self._wanted and _LITERAL.fullmatch(formula):
            self.fields[name] = np.empty((0, 0))
            return
        is_matrix = formula.startswith("[") and _LITERAL.fullmatch(formula)
        value = self._matrix(formula[1:-1]) if is_matrix else self._value(_parse(formula))
        if index:
            matrix, part = self._part(_parse(f"{is_field or ''}{name}{index}"))
            if value.size != 1 and value.shape != matrix[part].shape:
                raise _NotUnderstoodError("the two sides differ in size")
            matrix[part] = value
        elif name == "mpc":
            raise ValueError(statement)
        else:
            (self.fields if is_field else self._variables)[name] = value.copy()

    def _matrix(self, body: str) -> Floats:
        rows = []
        for row in filter(str.strip, re.split(r"[;\n]", body)):
            try:
                rows.append([float(cell) for cell in row.replace(",", " ").split()])
            except ValueError:
                rows.append([self._value(_parse(cell)).item() for cell in _cells(row)])
            if len(rows[-1]) != len(rows[0]):
                raise _NotUnderstoodError(f"row {len(rows)} has {len(rows[-1])} values, and row 1 has {len(rows[0])}")
        return np.array(rows, float, ndmin=2)

    def _value(self, node: ast.expr) -> Floats:
        match node:
            case ast.Constant(int(number) | float(number)):
                return np.full((1, 1), float(number))
            case ast.Name(name):
                if name not in self._variables:
                    raise _NotUnderstoodError(f"{name} is unknown")
                return self._variables[name]
            case ast.Attribute(ast.Name("mpc"), name) if name in self.fields and name in self._wanted:
                return self.fields[name]
            case ast.List(items):
                return np.array([[self._value(item).item() for item in items]])
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                return -self._value(operand) if isinstance(sign, ast.USub) else self._value(operand)
            case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
                return self._arithmetic(left, operator, right)
            case ast.Call(ast.Name(name), [argument], []) if name in _FUNCTIONS and name not in self._variables:
                return _FUNCTIONS[name](self._value(argument))
        matrix, part = self._part(node)
        return np.asarray(matrix[part])

    def _arithmetic(self, left: ast.expr, operator: ast.operator, right: ast.expr) -> Floats:
        first, second = self._value(left), self._value(right)
        is_elementwise = 1 in (first.size, second.size)
        if isinstance(operator, ast.Pow):
            if any(isinstance(inner, ast.Pow) for inner in ast.walk(right)):  # MATLAB groups them from the left
                raise _NotUnderstoodError("it has a power in an exponent")
            is_elementwise = first.size == second.size == 1
        elif isinstance(operator, ast.Div):
            is_elementwise = second.size == 1
        elif not isinstance(operator, ast.Mult):
            is_elementwise |= first.shape == second.shape
        if not is_elementwise:
            raise _NotUnderstoodError("it is matrix algebra")
        return _OPERATORS[type(operator)](first, second)

    def _part(self, node: ast.expr) -> tuple[Floats, Any]:
        """For `mpc.name(rows, columns)`: the field, and NumPy's index into it."""
        match node:
            case ast.Call(ast.Attribute() as field, [rows, columns], []):
                matrix = self._value(field)
                return matrix, np.ix_(self._positions(rows, len(matrix)), self._positions(columns, matrix.shape[1]))
        raise ValueError(node)

    def _positions(self, node: ast.expr, length: int) -> np.ndarray:
        if isinstance(node, ast.Constant) and node.value is ...:
            return np.arange(length)
        numbers = self._value(node).ravel()
        if len(numbers) > length or not np.isin(numbers, np.arange(1, length + 1)).all():
            raise _NotUnderstoodError(f"an index is not a whole number from 1 to {length}")
        return np.asarray(numbers - 1, int)
