"""A thermostat, simulated on whatever expression gives the next temperature."""

from __future__ import annotations

import numpy as np

from flexwright.dsl._algebra.expression import Expression
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._base.arrays import Floats, Ints

_LEVELS = np.linspace(0.0, 1.0, 17)[:, None]  # tried at once, across the range of power that is left
_ROUNDS = 3


def simulated_kw(
    model: Model, p_kw: Expression, state_c: Expression, after_c: Expression, edge_c: Floats, max_kw: Floats, sign: int
) -> Floats | None:
    """In each step the least power with sign (after - edge) ≥ 0, or else `max_kw`. All are `(steps, units)`.

    There is none if the temperature depends on any other decision.
    """
    point, units = np.full(model.width, np.nan), np.arange(max_kw.shape[1])
    powers, states = (variable.matrix.indices.reshape(max_kw.shape) for variable in (p_kw, state_c))
    for step in range(len(max_kw)):
        response = _Response(model, after_c[step], powers[step])
        if np.isnan(point[response.given]).any():
            return None
        low_kw, high_kw = np.zeros(len(units)), max_kw[step]
        for _ in range(_ROUNDS):
            tried_kw = low_kw + _LEVELS * (high_kw - low_kw)
            spare_c = sign * (response.at(point, tried_kw) - edge_c[step])
            is_enough = spare_c >= 0
            high = np.where(is_enough.any(axis=0), is_enough.argmax(axis=0), len(_LEVELS) - 1)
            low = np.where(is_enough.any(axis=0), np.maximum(high - 1, 0), high)
            low_kw, high_kw = tried_kw[low, units], tried_kw[high, units]
        rise_c = spare_c[high, units] - spare_c[low, units]
        share = np.divide(-spare_c[low, units], rise_c, out=np.zeros(len(units)), where=rise_c > 0)
        point[powers[step]] = low_kw + share * (high_kw - low_kw)
        point[states[step]] = response.at(point, point[powers[step]][None])[0]
    return point[powers] if np.isfinite(point[states]).all() else None


class _Response:
    """One step's temperatures as a function of its powers, through just the copies of surrogates that they need."""

    def __init__(self, model: Model, after_c: Expression, powers: Ints) -> None:
        columns, found, copies = np.union1d(after_c.matrix.indices, powers), powers, []
        for call in reversed(model.calls):
            first = call.outputs[0, 0]
            read = columns[(first <= columns) & (columns <= call.outputs[-1, -1])]
            if len(needed := np.unique((read - first) // call.outputs.shape[1])):
                inputs, outputs = call.inputs[needed], call.outputs[needed].ravel()
                copies.append((call.predictor, inputs, outputs))
                found = np.append(found, outputs)
                columns = np.union1d(columns, np.append(inputs.matrix.indices, outputs))
        self.given = np.setdiff1d(columns, found)
        self._columns, self._powers = columns, np.searchsorted(columns, powers)
        self._after = (model.own(after_c).matrix[:, columns], after_c.offset)
        self._copies = [
            (predictor, model.own(inputs).matrix[:, columns], inputs.offset.ravel(), np.searchsorted(columns, outputs))
            for predictor, inputs, outputs in reversed(copies)
        ]

    def at(self, point: Floats, tried_kw: Floats) -> Floats:
        """The temperatures for each row of powers, as `(tries, units)`."""
        values = np.tile(point[self._columns], (len(tried_kw), 1))
        values[:, self._powers] = tried_kw
        for predictor, matrix, offset, outputs in self._copies:
            inputs = ((matrix @ values.T).T + offset).reshape(-1, predictor.input_size)
            values[:, outputs] = predictor.predict(inputs).reshape(len(values), -1)
        return np.asarray((self._after[0] @ values.T).T + self._after[1])
