"""The cost of the losses' second-order growth, which keeps a linear model's step near where it holds."""

from __future__ import annotations

import numpy as np

from flexwright.dsl._algebra.model import Model
from flexwright.dsl._algebra.origins import Origin
from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._scheduling.market import Market
from flexwright.grid._circuit import BASE_KVA, read
from flexwright.grid._models.tangent import Tangent

_DIRECTIONS, _DIRECTIONS_IF_CROWDED, _SAMPLES_IF_CROWDED = 24, 3, 6
_NEGLIGIBLE = 1e-7  # of the greatest curvature


def add_curvature(model: Model, market: Market, tangent: Tangent, cost_per_kw: Floats) -> None:
    """Add cost_per_kw · dVᴴ G dV for each `(scenarios, steps)`, where G gives the losses. A negative price has none."""
    inputs = tangent.inputs
    if not inputs.bus.size or not (cost_per_kw > 0).any():
        return
    if inputs.are_crowded:
        roots = _roots(tangent, _SAMPLES_IF_CROWDED)[:, :_DIRECTIONS_IF_CROWDED]
    else:
        roots = _roots(tangent, _DIRECTIONS)
    roots *= np.sqrt(np.maximum(cost_per_kw, 0.0)).reshape(-1, 1, 1)
    moved = tangent.combined(roots, inputs.values - tangent.centre)
    origin = Origin("feeder.curvature", market.shape, market.axes, model.locate(("feeder",)))
    model.add_cost("curvature", model.convex("sum_squares", moved, origin))


def _roots(tangent: Tangent, most: int) -> Floats:
    """R, as `(points, directions, inputs)` with the steepest first, such that Rᵀ R ≈ H = Re(Dᴴ G D), D = dV/du.

    With more inputs than directions it is Nyström's H Ω (Ωᵀ H Ω)⁺ Ωᵀ H for a random Ω, which never exceeds H.
    """
    inputs, circuit = tangent.inputs, tangent.flows.network.circuit
    count, span = len(inputs.bus), inputs.span.reshape(len(tangent.voltage), 1, -1)
    sketch = np.eye(count) if count <= most else np.random.default_rng(0).normal(size=(most, count))
    products = []
    for batch in tangent.batches(len(sketch)):
        moves = sketch[batch] * inputs.span[:, :, None]
        power = tangent.injected_kva(moves).reshape(len(span), moves.shape[2], -1) / BASE_KVA
        change = tangent.slopes.forwards(power, (moves @ (inputs.bus < 0)).reshape(power.shape[:2]))
        weights = read(circuit.drops.conj().T, np.maximum(circuit.conductance_pu, 0) * read(circuit.drops, change))
        products.append(BASE_KVA * span * tangent.per_input(*tangent.slopes.backwards(weights)))
    product = np.concatenate(products, axis=1)  # Ωᵀ H, with each input in units of its span
    values, vectors = np.linalg.eigh(product @ sketch.T)
    is_kept = values > _NEGLIGIBLE * values.max(axis=-1, keepdims=True)
    roots = (vectors * (is_kept / np.sqrt(np.where(is_kept, values, 1.0)))[:, None]).swapaxes(1, 2) @ product
    _, sizes, directions = np.linalg.svd(roots, full_matrices=False)
    sizes[sizes**2 < _NEGLIGIBLE * sizes[:, :1] ** 2] = 0.0
    directions *= np.where(directions.sum(axis=-1, keepdims=True) < 0, -1.0, 1.0)  # the same way in every round
    roots = sizes[..., None] * np.where(abs(directions) > _NEGLIGIBLE, directions, 0.0)
    return np.asarray(np.divide(roots, span, out=np.zeros(roots.shape), where=span > 0))
