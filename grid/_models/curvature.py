"""The cost of the losses' second-order growth, which keeps a linear model's step near where it holds."""

from __future__ import annotations

import numpy as np

from flexwright.dsl._algebra.model import Model
from flexwright.dsl._algebra.origins import Origin
from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._scheduling.market import Market
from flexwright.grid._circuit import BASE_KVA, read
from flexwright.grid._models.tangent import Tangent

_DIRECTIONS, _DIRECTIONS_IF_CROWDED, _SPARE_SAMPLES = 24, 3, 3
_SLOPES_IF_CROWDED = 750  # in all directions of one step, where that allows more of them
_NEGLIGIBLE = 1e-7  # of the greatest curvature


def add_curvature(model: Model, market: Market, tangent: Tangent, cost_per_kw: Floats) -> None:
    """Add cost_per_kw · dVᴴ G dV for each `(scenarios, steps)`, where G gives the losses. A negative price has none."""
    inputs = tangent.inputs
    if not len(inputs) or not (cost_per_kw > 0).any():
        return
    if inputs.are_crowded:
        directions = max(_DIRECTIONS_IF_CROWDED, _SLOPES_IF_CROWDED // len(inputs))
        roots = _roots(tangent, directions + _SPARE_SAMPLES)[:, :directions]
    else:
        roots = _roots(tangent, _DIRECTIONS)
    roots *= np.sqrt(np.maximum(cost_per_kw, 0.0)).reshape(-1, 1, 1)
    point = np.repeat(np.arange(len(roots)), roots.shape[1])
    moved = tangent.combined(point, roots.reshape(len(point), -1), inputs.values - tangent.centre)
    moved = moved.reshape((*market.shape, -1))
    origin = Origin("feeder.curvature", market.shape, market.axes, model.locate(("feeder",)))
    model.add_cost("curvature", model.convex("sum_squares", moved, origin))


def _roots(tangent: Tangent, most: int) -> Floats:
    """R, as `(points, directions, inputs)` with the steepest first, such that Rᵀ R ≈ H = Re(Dᴴ G D), D = dV/du.

    With more inputs than directions it is Nyström's H Ω (Ωᵀ H Ω)⁺ Ωᵀ H for a random Ω, which never exceeds H.
    """
    inputs, circuit = tangent.inputs, tangent.flows.network.circuit
    count, span = len(inputs), inputs.span.reshape(len(tangent.voltage), 1, -1)
    sketch = np.eye(count) if count <= most else np.random.default_rng(0).normal(size=(most, count))
    gram = circuit.drops.conj().T @ (circuit.drops * np.maximum(circuit.conductance_pu, 0)[:, None])
    product = np.empty((len(span), len(sketch), count))  # Ωᵀ H, with each input in units of its span
    for points, slopes in tangent.slopes:
        moves, point = sketch * span[points], np.arange(points.start, points.stop)[:, None]
        change = slopes.forwards(tangent.injected_kva(moves, points) / BASE_KVA, moves @ inputs.is_slack)
        product[points] = BASE_KVA * span[points] * tangent.per_input(point, *slopes.backwards(read(gram, change)))
    values, vectors = np.linalg.eigh(product @ sketch.T)
    is_kept = values > _NEGLIGIBLE * values.max(axis=-1, keepdims=True)
    roots = (vectors * (is_kept / np.sqrt(np.where(is_kept, values, 1.0)))[:, None]).swapaxes(1, 2) @ product
    _, sizes, directions = np.linalg.svd(roots, full_matrices=False)
    sizes[sizes**2 < _NEGLIGIBLE * sizes[:, :1] ** 2] = 0.0
    directions *= np.where(directions.sum(axis=-1, keepdims=True) < 0, -1.0, 1.0)  # the same way in every round
    roots = sizes[..., None] * np.where(abs(directions) > _NEGLIGIBLE, directions, 0.0)
    return np.asarray(np.divide(roots, span, out=np.zeros(roots.shape), where=span > 0))
