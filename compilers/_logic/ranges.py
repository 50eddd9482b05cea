"""The bounds that a big-M is made of. Each follows from the model, or else the model is refused."""

from __future__ import annotations

import numpy as np

from flexwright.compilers._probe import relaxation
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._algebra.piecewise import Piecewise
from flexwright.dsl._algebra.terms import Call, interval
from flexwright.dsl._base.arrays import Floats, Ints, Mask
from flexwright.dsl._base.errors import InputError

_ROOM = 1e-3  # beyond a derived bound, which would take a share of the marginal costs if it could bind
_ROUNDING = 1e-9  # of a range; an end this near to zero is zero


def pass_bounds_on(model: Model, call: Call, lower: Floats, upper: Floats) -> None:
    """Narrow the bounds of the call's outputs in place, and first those of the squares and norms that it reads."""
    assert isinstance(call.predictor, Piecewise)
    for term in model.convex_terms:
        if term.kind != "relative_entropy" and np.isin(term.outputs, call.inputs.matrix.indices).any():
            squares = (abs(np.array(interval(term.arguments, lower, upper))).max(axis=0) ** 2).sum(axis=1)
            upper[term.outputs] = np.minimum(upper[term.outputs], squares ** (0.5 if term.kind == "norm" else 1.0))
    try:
        lower[call.outputs], upper[call.outputs] = call.predictor.range(*interval(call.inputs, lower, upper))
    except InputError as error:
        raise call.origin.refusal(str(error)) from None


def widened(least: Floats, greatest: Floats) -> tuple[Floats, Floats]:
    """A slightly wider range, whose ends no solution touches."""
    span = greatest - least
    scale = np.where(np.isfinite(span) & (span > 0), span, np.nan)

    def room(end: Floats) -> Floats:
        size = np.where(abs(end) > _ROUNDING * np.nan_to_num(scale), abs(end), np.nan)
        return np.asarray(_ROOM * np.nan_to_num(np.fmin(size, scale), nan=1.0, posinf=1.0))

    return least - room(least), greatest + room(greatest)


class Ranges:
    """The ranges of the inputs of one call, as `(copies, inputs)`. `source` still has the calls that it reads."""

    def __init__(self, model: Model, source: Model, call: Call, lower: Floats, upper: Floats) -> None:
        self._model, self._source, self._call = model, source, call
        self._lower, self._upper = lower, upper
        self.least, self.greatest = interval(call.inputs, lower, upper)

    def seek(self, below: Mask, above: Mask) -> None:
        """Look for the missing ones of these bounds by LPs, until one has none."""
        probe, inputs = None, self._call.inputs
        for ends, wanted, sign in ((self.least, below, -1.0), (self.greatest, above, 1.0)):
            for entry in np.flatnonzero(wanted & np.isinf(ends)):
                probe, row = probe or relaxation(self._model, self._lower, self._upper), inputs.matrix[[entry]]
                ends.flat[entry] = sign * probe.highest(row.indices, sign * row.data) + inputs.offset.flat[entry]
                if np.isinf(ends.flat[entry]):
                    break

    def require(self, below: Mask, above: Mask, remedy: str = "") -> None:
        """Make these bounds finite, or refuse."""
        self.seek(below, above)
        for ends, wanted, is_upper in ((self.least, below, False), (self.greatest, above, True)):
            if (missing := np.flatnonzero(wanted & np.isinf(ends))).size:
                row = self._call.inputs.matrix[[missing[0]]]
                column, is_upper = self._culprit(row.indices, (row.data > 0) == is_upper)
                if words := self._model.columns().origins.origin(column).if_unbounded:
                    raise self._call.origin.lack(words)
                raise self._call.origin.refusal(
                    f"this needs a bound, and {self._model.columns().origins.label(column)} has no "
                    f"{'upper' if is_upper else 'lower'} bound. Give that variable one{remedy}."
                )

    def _culprit(self, columns: Ints, is_upper: Mask) -> tuple[int, bool]:
        """The first column that lacks its bound, or the variable behind it if it stands for a term."""
        at = int(np.isinf(np.where(is_upper, self._upper[columns], self._lower[columns])).argmax())
        for outputs, inputs in self._source.inputs_of_terms():
            if (copies := (outputs == columns[at]).any(axis=1)).any():
                matrix = inputs[copies].matrix
                for sides in ((matrix.data > 0) == is_upper[at], (matrix.data > 0) != is_upper[at]):
                    if np.isinf(np.where(sides, self._upper[matrix.indices], self._lower[matrix.indices])).any():
                        return self._culprit(matrix.indices, sides)
        return int(columns[at]), bool(is_upper[at])
