"""The shapes of arrays, and a limit on their size that is met before memory runs out."""

import math

import numpy as np

from flexwright.dsl._base.arrays import Shape
from flexwright.dsl._base.errors import InputError

MAX_ENTRIES = 50_000_000
"""Of one array or its terms, and of a problem's variables."""


def moderate(shape: Shape) -> Shape:
    if math.prod(shape) > MAX_ENTRIES:
        raise InputError(
            f"this needs {math.prod(shape):,} entries, over the limit of {MAX_ENTRIES:,}. Make it smaller."
        )
    return shape


def common_shape(*shapes: Shape) -> Shape:
    distinct = set(shapes) - {()}
    if len(distinct) < 2:  # the usual case, for which NumPy's routine is slow
        return moderate(distinct.pop() if distinct else ())
    try:
        return moderate(np.broadcast_shapes(*shapes))
    except ValueError:
        sizes = " and ".join(str(shape) for shape in shapes if shape)
        raise InputError(f"the shapes {sizes} do not match. Index, sum or transpose one of them.") from None
