"""The surrogate passes: bound every neuron, keep binaries only where they matter, and write the rows."""

from __future__ import annotations

import time
from dataclasses import dataclass, field

import numpy as np

from flexwright.compilers._logic.lowering import pass_polarity_back, write_piecewise
from flexwright.compilers._logic.ranges import Ranges, pass_bounds_on
from flexwright.compilers._networks.enclosure import write_enclosure
from flexwright.compilers._networks.formulations import LayerPlan, write_network
from flexwright.compilers._networks.patterns import Patterns
from flexwright.compilers._networks.polarity import feature_polarity
from flexwright.compilers._networks.propagation import Range, interval_ranges, shared_ranges, substituted_ranges
from flexwright.compilers._networks.reach import column_bounds
from flexwright.compilers._networks.tightening import tightened_ranges
from flexwright.compilers._networks.trees import order_splits, write_trees
from flexwright.compilers._passes import Guarantee, Ledger, PassRecord
from flexwright.compilers._polarity import Polarity
from flexwright.compilers._probe import bound_by_lp
from flexwright.dsl._algebra.blocks import Rows
from flexwright.dsl._algebra.expression import between
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._algebra.neural_network import NeuralNetwork
from flexwright.dsl._algebra.origins import Origin
from flexwright.dsl._algebra.piecewise import Piecewise
from flexwright.dsl._algebra.scope import Scope
from flexwright.dsl._algebra.terms import Call, interval
from flexwright.dsl._base.arrays import Floats, Mask
from flexwright.dsl._scheduling.options import Passes, SolveOptions
from flexwright.dsl._surrogates.imported import SurrogateKind
from flexwright.dsl._surrogates.trees import TreeEnsemble

_FLOAT32_SUM = 2e-7  # of an output's greatest size
_TIGHTENING_SHARE = 0.25  # of the time limit at most, so that the solver keeps the rest


@dataclass(eq=False)
class _Plan:
    """What is known of one call. `binaries[k]` marks the neurons of layer `k` that keep one."""

    call: Call
    network: NeuralNetwork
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
    patterns, source = Patterns(), model.copy()
    plans: list[_Plan | Call] = []
    if not model.calls:
        return patterns
    lower, upper = column_bounds(model)
    # A call can only take the outputs of earlier ones, so bounds are passed forwards and polarities backwards.
    while model.calls:
        call = model.calls.pop(0)
        if isinstance(call.predictor, NeuralNetwork) and call.predictor.is_smooth:
            lower, upper = _enclose(model, call, call.predictor, lower, upper, options.cone_tolerance, ledger)
        elif isinstance(call.predictor, NeuralNetwork):
            plans.append(_bound(model, call, Passes() if call.built_in else options.passes, lower, upper))
        elif isinstance(call.predictor, Piecewise):
            pass_bounds_on(model, call, lower, upper)
            plans.append(call)
        else:
            lower, upper = _let_formulate(model, call, lower, upper, ledger)
        call.check_original(lower, upper)
    order_splits(model, ledger.splits)
    polarity, declared = Polarity.of(model, source.calls), Rows.join(model.rows, model.width)
    for plan in reversed(plans):
        if isinstance(plan, Call):
            pass_polarity_back(plan, polarity)
        else:
            _apply_polarity(plan, polarity)
    deadline = time.monotonic() + min(options.tightening_s, _TIGHTENING_SHARE * options.time_limit_s)
    for plan in plans:
        if isinstance(plan, Call):
            write_piecewise(model, plan, polarity, Ranges(model, source, plan, lower, upper), ledger)
            continue
        call = plan.call
        if any(mask.any() for mask in plan.binaries):
            if call.built_in and _require_finite(model, call, lower, upper):
                plan.narrow("bounds", "", _relu_ranges(call, lower, upper))
            if plan.passes.lp_tightening and not call.built_in:
                ranges = tightened_ranges(
                    plan.network, call.inputs, declared, Range(lower, upper), plan.ranges, deadline
                )
                spent = " The time for it ran out; see `tightening_s`." if time.monotonic() > deadline else ""
                plan.narrow("LP tightening", f"Neurons are bounded over each copy's relaxation.{spent}", ranges)
        layers = [
            LayerPlan(layer, bounds, bounds.unstable | (not plan.passes.fixed_sign), exact)
            for layer, bounds, exact in zip(plan.network.hidden, plan.ranges, plan.binaries, strict=False)
        ]
        inputs = Range(*interval(call.inputs, lower, upper))
        patterns.switches += write_network(model, call, plan.network, layers, inputs, options)
        ledger.records += [record for record in plan.records if not call.built_in or record.name == "polarity"]
    model.known_ranges.append((np.arange(len(lower)), lower, upper))
    return patterns


def _enclose(
    model: Model, call: Call, network: NeuralNetwork, lower: Floats, upper: Floats, tolerance: float, ledger: Ledger
) -> tuple[Floats, Floats]:
    """Write a smooth network's relaxation. Returns the bounds, extended to its new columns."""
    _require_finite(model, call, lower, upper)
    outputs, record = write_enclosure(model, call, network, Range(*interval(call.inputs, lower, upper)), tolerance)
    ledger.records.append(record)
    added = model.columns()[np.arange(len(lower), model.width)]
    lower, upper = np.append(lower, added.lower), np.append(upper, added.upper)
    lower[call.outputs], upper[call.outputs] = outputs.lower, outputs.upper
    return lower, upper


def _let_formulate(model: Model, call: Call, lower: Floats, upper: Floats, ledger: Ledger) -> tuple[Floats, Floats]:
    """Write the rows of trees, or have a plug-in write its own. Returns the bounds, extended to its new columns."""
    kind, width = call.predictor, model.width
    _require_finite(model, call, lower, upper)
    scope = Scope(model, Origin(call.origin.name, (len(call.inputs),), place=call.origin.place))
    guarantee: Guarantee
    if isinstance(kind, TreeEnsemble):
        outputs, splits = write_trees(model, scope, kind, call.inputs, lower, upper)
        ledger.splits.append(splits)
        guarantee, detail = "relaxed", "An input at a threshold may take either side, and is then moved into its leaf."
    else:
        assert isinstance(kind, SurrogateKind)
        outputs = kind.formulate(scope, model.own(call.inputs), *interval(call.inputs, lower, upper))
        caveat = getattr(kind, "approximation", "")
        guarantee, detail = ("conservative", caveat) if caveat else ("exact", "The surrogate writes its own rows.")
    rounding = 0.0
    if model.allows_rounding and isinstance(kind, TreeEnsemble):
        rounding = _FLOAT32_SUM * float(np.max(np.abs(model.range_of(model.own(outputs)))))
    scope.require("prediction", between(-rounding, model.column(call.outputs) - outputs, rounding))
    added = model.columns()[np.arange(width, model.width)]
    binaries = int((added.integer & (added.lower < added.upper)).sum())
    record = PassRecord(type(kind).__name__, call.origin.name, guarantee, detail, int(added.integer.sum()), binaries)
    ledger.note(record, f"the rows that {call.origin.name} writes")
    lower, upper = np.append(lower, added.lower), np.append(upper, added.upper)
    lower[call.outputs], upper[call.outputs] = interval(
        model.own(outputs).broadcast_to(call.outputs.shape), lower, upper
    )
    lower[call.outputs] -= rounding
    upper[call.outputs] += rounding
    return lower, upper


def _relu_ranges(call: Call, lower: Floats, upper: Floats) -> list[Range]:
    """For a maximum, whose input may be unbounded as long as it needs no binary."""
    least, greatest = interval(call.inputs, lower, upper)
    return [Range(least, greatest), Range(np.maximum(least, 0), np.maximum(greatest, 0))]


def _require_finite(model: Model, call: Call, lower: Floats, upper: Floats) -> bool:
    """Make the bounds on the call's inputs finite in place, or refuse. Returns whether any had to be found."""
    used = np.unique(call.inputs.matrix.indices)
    if not (open_ended := used[np.isinf(upper[used] - lower[used])]).size:
        return False
    bound_by_lp(model, open_ended, lower, upper)
    unbounded = np.isinf(interval(call.inputs, lower, upper)).any(axis=0)
    if unbounded.any():
        entry = int(unbounded.argmax())
        columns = call.inputs.matrix[[entry]].indices
        column = int(columns[np.isinf(upper[columns] - lower[columns]).argmax()])
        if words := model.columns().origins.origin(column).if_unbounded:
            raise call.origin.lack(words)
        raise call.origin.refusal(
            f"input {entry % call.inputs.shape[1]} has no finite bound, because "
            f"{model.columns().origins.label(column)} has none. Give that variable a lower and an upper bound."
        )
    return True


def _bound(model: Model, call: Call, passes: Passes, lower: Floats, upper: Floats) -> _Plan:
    network = call.predictor
    assert isinstance(network, NeuralNetwork)
    assert not network.is_smooth
    copies = len(call.inputs)
    plan = _Plan(call, network, passes, binaries=[np.ones((copies, layer.width), bool) for layer in network.hidden])
    if call.built_in:
        plan.narrow("bounds", "", _relu_ranges(call, lower, upper))
    else:
        _require_finite(model, call, lower, upper)
        declared = interval(call.inputs, *model.ranges())
        box = Range(*(declared if np.isfinite(declared).all() else interval(call.inputs, lower, upper)))
        size = f"{copies} {'copy' if copies == 1 else 'copies'} of {network.neurons} neurons"
        plan.narrow("interval bounds", f"{size}, bounded by one box for all copies.", shared_ranges(network, box))
        if passes.copy_bounds:
            detail = "Each copy is bounded by its own decisions, as far as the constraints let them go."
            plan.narrow("bounds for each copy", detail, interval_ranges(network, call.inputs, lower, upper))
        if passes.back_substitution and len(network.hidden) > 1:
            ranges = substituted_ranges(network, call.inputs, lower, upper, plan.ranges)
            plan.narrow("back-substitution", "Linear bounds of each layer are carried back to the decisions.", ranges)
    lower[call.outputs], upper[call.outputs] = plan.ranges[-1].lower, plan.ranges[-1].upper
    return plan


def _apply_polarity(plan: _Plan, polarity: Polarity) -> None:
    """Drop the binaries that the outputs' polarity makes needless, and give the inputs' columns their polarity."""
    call, network = plan.call, plan.network
    if plan.passes.polarity:
        features = feature_polarity(
            network, plan.ranges, Polarity(polarity.up[call.outputs], polarity.down[call.outputs])
        )
        kept = [features.up[:, layer.own_features] for layer in network.hidden]
        plan.keep_binaries("polarity", "A neuron that nothing gains from overstating needs no binary.", kept)
        up = features.up[:, : network.input_size].ravel()
        down = features.down[:, : network.input_size].ravel()
    else:
        up = down = np.ones(call.inputs.size, bool)
    polarity.add(call.inputs.matrix, up, down)
