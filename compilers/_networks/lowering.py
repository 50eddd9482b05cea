"""The surrogate passes: bound every neuron, keep binaries only where they matter, and write the rows."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from flexwright.compilers._bounds import implied_bounds
from flexwright.compilers._networks.patterns import Patterns, Switches
from flexwright.compilers._networks.polarity import feature_pressure
from flexwright.compilers._networks.propagation import Range, interval_ranges, shared_ranges
from flexwright.compilers._networks.template import neuron_template
from flexwright.compilers._passes import Ledger, PassRecord
from flexwright.compilers._pressure import Pressure
from flexwright.dsl._arrays import Floats, Mask
from flexwright.dsl._expression import Expression, concatenate
from flexwright.dsl._model import Call, Model, interval
from flexwright.dsl._options import Passes, SolveOptions
from flexwright.dsl._origins import Origins
from flexwright.dsl._surrogates.network import ReluNetwork


@dataclass(eq=False)
class _Plan:
    """What is known of one call. `binaries[k]` marks the neurons of layer `k` that keep one."""

    call: Call
    network: ReluNetwork
    passes: Passes
    ranges: list[Range] = field(default_factory=list)
    binaries: list[Mask] = field(default_factory=list)
    records: list[PassRecord] = field(default_factory=list)

    def keep_binaries(self, name: str, detail: str, kept: list[Mask]) -> None:
        before = sum(int(mask.sum()) for mask in self.binaries)
        self.binaries = [old & new for old, new in zip(self.binaries, kept, strict=True)]
        after = sum(int(mask.sum()) for mask in self.binaries)
        self.records.append(PassRecord(name, self.call.origin.name, "exact", detail, before, after))

    def narrow(self, name: str, detail: str, ranges: list[Range]) -> None:
        self.ranges = ranges
        self.keep_binaries(name, detail, [layer.unstable | (not self.passes.fixed_sign) for layer in ranges[:-1]])


def lower_surrogates(model: Model, options: SolveOptions, ledger: Ledger) -> Patterns:
    calls, model.calls = model.calls, []
    patterns = Patterns()
    if not calls:
        return patterns
    lower, upper = model.ranges()
    if not all(call.built_in and np.isfinite(interval(call.inputs, lower, upper)).all() for call in calls):
        lower, upper = implied_bounds(model, lower, upper)
    # A call can only take the outputs of earlier ones, so bounds run forwards and pressure backwards.
    plans = [_bound(model, call, Passes() if call.built_in else options.passes, lower, upper) for call in calls]
    pressure = Pressure.of(model)
    for plan in reversed(plans):
        _apply_polarity(plan, pressure)
    for plan in plans:
        if any(mask.any() for mask in plan.binaries):
            _require_finite(model, plan.call, lower, upper)
        patterns.switches += _write(model, plan)
        ledger.records += plan.records[-1:] if plan.call.built_in else plan.records
    return patterns


def _require_finite(model: Model, call: Call, lower: Floats, upper: Floats) -> None:
    unbounded = np.isinf(interval(call.inputs, lower, upper)).any(axis=0)
    if unbounded.any():
        entry = int(unbounded.argmax())
        columns = call.inputs.matrix[[entry]].indices
        column = int(columns[np.isinf(upper[columns] - lower[columns]).argmax()])
        raise call.origin.refusal(
            f"input {entry % call.inputs.shape[1]} has no finite bound, because "
            f"{model.columns().origins.label(column)} has none. Give that variable a lower and an upper bound."
        )


def _bound(model: Model, call: Call, passes: Passes, lower: Floats, upper: Floats) -> _Plan:
    network = call.predictor
    assert isinstance(network, ReluNetwork)
    copies = len(call.inputs)
    plan = _Plan(call, network, passes, binaries=[np.ones((copies, layer.width), bool) for layer in network.hidden])
    if call.built_in:  # one ReLU, whose input may be unbounded as long as it needs no binary
        least, greatest = interval(call.inputs, lower, upper)
        plan.narrow("bounds", "", [Range(least, greatest), Range(np.maximum(least, 0), np.maximum(greatest, 0))])
    else:
        _require_finite(model, call, lower, upper)
        declared = interval(call.inputs, *model.ranges())
        box = Range(*(declared if np.isfinite(declared).all() else interval(call.inputs, lower, upper)))
        size = f"{copies} {'copy' if copies == 1 else 'copies'} of {network.neurons} neurons"
        plan.narrow("interval bounds", f"{size}, bounded by one box for all copies.", shared_ranges(network, box))
        if passes.copy_bounds:
            detail = "Each copy is bounded by its own decisions, as far as the constraints let them go."
            plan.narrow("bounds for each copy", detail, interval_ranges(network, call.inputs, lower, upper))
    lower[call.outputs], upper[call.outputs] = plan.ranges[-1].lower, plan.ranges[-1].upper
    return plan


def _apply_polarity(plan: _Plan, pressure: Pressure) -> None:
    call, network = plan.call, plan.network
    if plan.passes.polarity:
        features = feature_pressure(
            network, plan.ranges, Pressure(pressure.up[call.outputs], pressure.down[call.outputs])
        )
        kept = [features.up[:, layer.own_features] for layer in network.hidden]
        plan.keep_binaries("polarity", "A neuron that nothing gains from overstating needs no binary.", kept)
        up, down = (features.up[:, : network.input_size].ravel(), features.down[:, : network.input_size].ravel())
    else:
        up = down = np.ones(call.inputs.size, bool)
    pressure.add(call.inputs.matrix, up, down)


def _write(model: Model, plan: _Plan) -> list[Switches]:
    call, switches = plan.call, []
    features = model.own(call.inputs)
    for depth, (layer, bounds) in enumerate(zip(plan.network.hidden, plan.ranges, strict=False)):
        level: Expression = layer(features).reshape(-1)
        least, greatest = bounds.lower.ravel(), bounds.upper.ravel()
        undecided = bounds.unstable.ravel() | (not plan.passes.fixed_sign)
        origins = Origins.of(call.origin.part(f"layer{depth}", layer.width))
        neurons = model.variable(origins[undecided], 0.0, np.maximum(greatest[undecided], 0.0))
        output = neurons[np.cumsum(undecided) - 1] * undecided if undecided.any() else 0.0
        output = output + level * (~undecided & (least >= 0))

        exact = plan.binaries[depth].ravel()
        if (relaxed := undecided & ~exact).any():
            model.require(origins[relaxed].part("epigraph"), output[relaxed] >= level[relaxed])
        if exact.any():
            template, ends = neuron_template(None), np.column_stack([least, greatest])[exact]
            binaries = template.stamp(model, origins[exact], [level[exact]], ends, output[exact])
            values = (1 - template.value_when_active, template.value_when_active)
            span = np.maximum(ends[:, 1] - ends[:, 0], 1e-9)
            switches.append(Switches(call, depth, np.flatnonzero(exact), np.array([binaries] * 2), values, span))
        features = concatenate([features, output.reshape(-1, layer.width)], axis=1)
    origin = call.origin.part("prediction", plan.network.output_size)
    model.require(origin, model.column(call.outputs) == plan.network.output(features))
    return switches
