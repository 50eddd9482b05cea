"""Turns the formulas of a spec into algebra. The text is parsed into a tree and walked; none of it is run."""

from __future__ import annotations

import ast
import operator
import warnings
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import numpy as np

from flexwright.dsl._algebra.curves import interp
from flexwright.dsl._algebra.expression import Comparison, Expression, as_expression, stack
from flexwright.dsl._algebra.functions import absolute, maximum, minimum, norm
from flexwright.dsl._algebra.logic import holds, implies, where
from flexwright.dsl._algebra.quantities import Quantities
from flexwright.dsl._base.errors import InputError, listing, suggestion

MAX_CHARACTERS = 100_000
MAX_DEPTH = 100

_ARITHMETIC: dict[type, Callable[[Any, Any], Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.MatMult: operator.matmul,
    ast.Pow: operator.pow,
}
_COMPARISONS: dict[type, Callable[[Any, Any], Any]] = {
    ast.LtE: operator.le,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.Lt: operator.lt,
    ast.Gt: operator.gt,
}
_CONDITIONS = _COMPARISONS | {ast.NotEq: operator.ne}


def _whole(value: Any) -> Any:
    """An index, axis or size, from the constant that the parser made of it."""
    if value is None:
        return None
    value = as_expression(value)
    if not value.is_constant or (value.offset % 1).any() or (abs(value.offset) > 1e9).any():
        raise InputError("an index, axis or size must be a whole number.")
    return value.offset.astype(int) if value.ndim else int(value.offset)


def _is_one_number(value: Expression | None) -> bool:
    return value is None or (value.is_constant and not value.ndim)


def _diff(x: Any, n: Any = 1, axis: Any = -1, **ends: Any) -> Any:
    return np.diff(x, _whole(n), _whole(axis), **ends)


def _axes(value: Any) -> Any:
    whole = _whole(value)
    return tuple(whole.tolist()) if np.ndim(whole) else whole


def _reduction(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda x, axis=None, *, keepdims=False: function(x, _axes(axis), keepdims=bool(_whole(keepdims)))


def _norm(x: Any, ord: Any = None, axis: Any = -1, keepdims: Any = False) -> Any:
    if not x.ndim:
        return norm(x)  # for its refusal
    return np.linalg.norm(x, _whole(ord), _axes(axis), bool(_whole(keepdims)))


def _reshape(x: Any, *sizes: Any, shape: Any = None) -> Any:
    if (shape is not None and sizes) or any(size is None for size in sizes):
        raise TypeError("not one shape")
    lengths = [_whole(size) for size in (sizes if shape is None else [shape])]
    return x.reshape(lengths[0] if len(lengths) == 1 else lengths)


def _concatenate(*parts: Any, axis: Any = 0) -> Any:
    return np.concatenate(parts, _whole(axis))


def _stack(*parts: Any, axis: Any = 0) -> Any:
    return stack(parts, _whole(axis))


FUNCTIONS: dict[str, Callable[..., Any]] = {
    "sum": _reduction(np.sum),
    "mean": _reduction(np.mean),
    "abs": absolute,
    "maximum": maximum,
    "minimum": minimum,
    "norm": _norm,
    "max": _reduction(np.max),
    "min": _reduction(np.min),
    "clip": np.clip,
    "interp": interp,
    "where": where,
    "dot": np.dot,
    "cumsum": lambda x, axis=None: x.cumsum(_whole(axis)),
    "diff": _diff,
    "roll": lambda x, shift, axis=None: np.roll(x, _whole(shift), _axes(axis)),
    "shift": lambda x, first, steps=1: x.shift(first, _whole(steps)),
    "reshape": _reshape,
    "stack": _stack,
    "concatenate": _concatenate,
}


def parse_expression(text: str, names: Mapping[str, Any]) -> Expression:
    return _Walker(names).array(_tree(text), 0)


def parse_constraint(text: str, names: Mapping[str, Any]) -> list[Comparison]:
    """One comparison for each link of a chain such as `0 <= x <= 1`."""
    return _Walker(names).constraint(_tree(text), 0)


def _tree(text: str) -> ast.expr:
    if len(text) > MAX_CHARACTERS:
        raise InputError(f"the formula is longer than {MAX_CHARACTERS:,} characters. Use arrays and sums.")
    line = " ".join(text.split()).replace("≤", "<=").replace("≥", ">=").replace("−", "-")
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(line, mode="eval").body
    except SyntaxError as error:
        near = line[max(0, (error.offset or 1) - 10) :][:30]
        raise InputError(f"cannot read the formula near {near!r}. Check its brackets; equality is ==.") from None
    except (RecursionError, MemoryError, ValueError):
        raise InputError("the formula is too deeply nested to read. Use arrays and sums.") from None


class _Walker:
    def __init__(self, names: Mapping[str, Any]) -> None:
        self._names = {**FUNCTIONS, **names}

    def constraint(self, node: ast.expr, depth: int) -> list[Comparison]:
        match node:
            case ast.Call(func=ast.Name(id="implies"), args=[condition, then], keywords=[]):
                binary = self._argument(condition, depth)
                return [implies(binary, comparison) for comparison in self.constraint(then, depth + 1)]
            case ast.Compare(ops=links) if all(type(link) in _COMPARISONS for link in links):
                sides = [self.array(side, depth) for side in (node.left, *node.comparators)]
                return [_COMPARISONS[type(link)](*sides[at : at + 2]) for at, link in enumerate(links)]
        raise InputError("a constraint must compare expressions with <=, >= or ==, or be implies(binary, constraint).")

    def _argument(self, node: ast.expr, depth: int) -> Expression:
        """The first argument of `where` or `implies`, which may be a condition on data such as `price > 0.2`."""
        if not isinstance(node, ast.Compare) or any(type(link) not in _CONDITIONS for link in node.ops):
            return self.array(node, depth)
        sides = [self.array(side, depth) for side in (node.left, *node.comparators)]
        links = [holds(_CONDITIONS[type(link)], *sides[at : at + 2]) for at, link in enumerate(node.ops)]
        return reduce(operator.mul, links)

    def array(self, node: ast.expr, depth: int) -> Expression:
        value = self._value(node, depth + 1)
        if isinstance(value, Quantities):
            raise InputError(f"{ast.unparse(node)} is a device. Name one of its quantities: {listing(dir(value))}.")
        if not isinstance(value, Expression):
            raise InputError(f"{ast.unparse(node)} is a function. Give it arguments in brackets.")
        return value

    def _value(self, node: ast.expr, depth: int) -> Any:
        if depth > MAX_DEPTH:
            raise InputError(f"the formula is nested more than {MAX_DEPTH} deep. Use arrays and sums.")
        match node:
            case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
                return as_expression(number if abs(number) < 1e300 else np.inf)
            case ast.Name(id=name):
                if name not in self._names:
                    raise InputError(f"unknown name {name!r}. {suggestion(name, self._names)}")
                return self._names[name]
            case ast.Attribute(value=owner, attr=name):
                return self._attribute(self._value(owner, depth + 1), name)
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return stack([self.array(item, depth) for item in items])
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                return self.array(operand, depth) * (-1 if isinstance(sign, ast.USub) else 1)
            case ast.BinOp():
                return self._arithmetic(node, depth)
            case ast.Subscript(value=array, slice=index):
                parts = index.elts if isinstance(index, ast.Tuple) else [index]
                return self.array(array, depth)[tuple(self._index(part, depth) for part in parts)]
            case ast.Call(func=ast.Name(id="implies")) if "implies" not in self._names:
                raise InputError("implies(binary, constraint) is a whole constraint, and has no value.")
            case ast.Call(func=ast.Name(id=name) as function):
                return self._call(name, self._value(function, depth + 1), node, depth)
        raise InputError(
            f"{type(node).__name__} syntax is not allowed here. A formula has numbers, lists, names, "
            f"+ - * / @ **, indexing, surrogates and the functions {', '.join(FUNCTIONS)}."
        )

    def _arithmetic(self, node: ast.expr, depth: int) -> Expression:
        links = []  # a long sum leans left; walking it in a loop keeps it from counting as depth
        while isinstance(node, ast.BinOp):
            if type(node.op) not in _ARITHMETIC:
                raise InputError("the operators are + - * / @ and **. Write a square as x**2.")
            links.append(node)
            node = node.left
        total = self.array(node, depth)
        for link in reversed(links):
            total = _ARITHMETIC[type(link.op)](total, self.array(link.right, depth))
        return total

    def _attribute(self, owner: Any, name: str) -> Any:
        if isinstance(owner, Expression) and name == "T":
            return owner.T
        if not isinstance(owner, Quantities):
            raise InputError(f"`.{name}` can only follow a device. Functions are written as sum(x).")
        if name not in dir(owner):
            raise InputError(f"unknown quantity {name!r}. {suggestion(name, dir(owner))}")
        return getattr(owner, name)

    def _index(self, node: ast.expr, depth: int) -> Any:
        if isinstance(node, ast.Constant) and node.value in (None, ...):
            return node.value
        items = node.elts if isinstance(node, ast.List) else [node]
        names = [item.value for item in items if isinstance(item, ast.Constant) and isinstance(item.value, str)]
        if names and len(names) == len(items):
            return names if isinstance(node, ast.List) else names[0]
        if not isinstance(node, ast.Slice):
            return _whole(self.array(node, depth))
        ends = [_whole(end and self.array(end, depth)) for end in (node.lower, node.upper, node.step)]
        if any(np.ndim(end) for end in ends) or ends[2] == 0:
            raise InputError("a slice takes single whole numbers, and a step other than 0.")
        return slice(*ends)

    def _option(self, node: ast.expr, depth: int) -> Any:
        """A later argument of a function, which may also be None, True or False."""
        if isinstance(node, ast.Constant) and isinstance(node.value, bool | None):
            return None if node.value is None else as_expression(float(node.value))
        return self.array(node, depth)

    def _call(self, name: str, function: Any, node: ast.Call, depth: int) -> Expression:
        if not callable(function):
            raise InputError(f"{name} is not a function. Index it with square brackets.")
        first = self._argument if function is where else self.array
        later = self._option if function is FUNCTIONS.get(name) else self.array
        arguments = [later(argument, depth) for argument in node.args[1:]]
        keywords = {str(item.arg): later(item.value, depth) for item in node.keywords}
        is_axis = len(arguments) == 1 and not keywords and _is_one_number(arguments[0])
        match node.args:
            # As in NumPy, one list holds the parts. They may also be given one by one: `concatenate([0], x)`.
            case [ast.List(elts=parts) | ast.Tuple(elts=parts), *_] if function in (_stack, _concatenate) and (
                is_axis or not arguments
            ):
                keywords |= {"axis": arguments[0]} if is_axis else {}
                arguments = [self.array(part, depth + 1) for part in parts]
            case [argument, *_]:
                arguments.insert(0, first(argument, depth))
        try:
            result: Expression = function(*arguments, **keywords)
        except (TypeError, ValueError, AttributeError):
            raise InputError(f"{name} does not take these arguments. See the spec reference.") from None
        return result
