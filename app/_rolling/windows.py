"""A problem's data over its whole horizon, from which the problem of any window is built. No file is read again."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np

from flexwright._formulation.case import Case
from flexwright._formulation.declarations import Declarations
from flexwright._formulation.parameters import set_parameter
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._base.errors import InputError, under
from flexwright.dsl._scheduling.devices.ev import Ev
from flexwright.dsl._scheduling.devices.injection import POWERS, Injection
from flexwright.dsl._scheduling.fleet import Installed, install_tap_changer
from flexwright.dsl._scheduling.market import Market
from flexwright.grid._models.learned import LearnedFeeder

Carried = Mapping[str, Mapping[str, Floats]]
"""What each device knows of the steps before a window."""


@dataclass(frozen=True, eq=False)
class Whole:
    """A copy, which later changes to the problem leave as it is."""

    declarations: Declarations

    @staticmethod
    def of(declarations: Declarations) -> Whole:
        case = declarations.case
        declarations.publish_prices()
        for unit in case.fleet:
            if unit.has_state and unit.behaviour.carry is None:
                message = "this kind of device cannot carry its state from one window to the next. Solve in one piece."
                raise InputError(message, ("devices", unit.name))
        copied = replace(case, model=case.model.copy(), fleet=[*case.fleet], variables={**case.variables}, memory={})
        return Whole(replace(declarations, case=copied, parameters={**declarations.parameters}))

    @property
    def case(self) -> Case:
        return self.declarations.case

    @property
    def market(self) -> Market:
        return self.declarations.market

    def refuse_calls_across_plans(self) -> None:
        """A plan knows the states that came about, and not those of a call that began before it."""
        storing = [unit.name for unit in self.case.fleet if unit.has_state or isinstance(unit.device, Ev)]
        if self.market.sustain_steps > 1 and storing:
            raise InputError(
                "a rolling run cannot follow a call from one plan into the next, so it would sell capacity that "
                f"{storing[0]} cannot deliver. Set this to 1, with steps as long as a call, or solve in one piece.",
                ("regulation", "sustain_steps"),
            )

    def runs_over_steps(self, shape: tuple[int, ...]) -> bool:
        return shape[:1] == (self.market.horizon.steps,)

    def window(
        self, steps: slice, carried: Carried, peak_kw: float, only: Collection[str] | None = None
    ) -> Declarations:
        """Without the user's own algebra. With `only`, it has just those devices, and neither feeder nor errors."""
        whole, loads = self.case, self.declarations.loads
        market = self.market.window(steps.start, steps.stop - steps.start)
        case = Case(Model(whole.model.locate, whole.model.maximize), replace(market, peak_so_far_kw=peak_kw))
        window = Declarations(case, self.declarations.surrogates, self.declarations.network)
        window.loads = loads and replace(loads, scheduled=loads.scheduled[steps], replaced=set())
        if only is None:
            self._add_feeder(case, steps)
            case.forecast_error, case.risk = whole.forecast_error, whole.risk
            if whole.risk is not None and whole.risk.scope == "horizon":  # or each plan would spend all of it
                share = market.horizon.steps / self.market.horizon.steps
                case.risk = whole.risk.changed(epsilon=whole.risk.epsilon * share)
        for name in self.declarations.parameters:
            values = whole.model.data[name].offset
            set_parameter(window, name, values[steps] if self.runs_over_steps(values.shape) else values)
            window.parameters[name]._labels = self._labels_of(name, window)
        for unit in whole.fleet:
            assert unit.device is not None and unit.data is not None
            if only is None or unit.name in only:
                device = _free_injection(case, unit, steps) if isinstance(unit.device, Injection) else unit.device
                with under("devices", unit.name):
                    window.add(unit.name, device, unit.data.window(steps, carried.get(unit.name, {})))
        return window

    def _labels_of(self, name: str, window: Declarations) -> tuple:  # type: ignore[type-arg]
        """Fresh values go by the labels that the parameter was declared with."""
        declared, own = self.declarations.parameters[name], window.parameters[name]._labels
        return (*own[:1], *declared._labels[1:]) if self.runs_over_steps(declared.shape) else declared._labels

    def _add_feeder(self, case: Case, steps: slice) -> None:
        whole = self.case
        assert case.market is not None
        case.feeder, case.is_ac, case.history = whole.feeder, whole.is_ac, whole.history
        case.grid, case.learned = (
            whole.grid and whole.grid.at_steps(steps),
            whole.learned and _part(whole.learned, steps),
        )
        if whole.slack_pu is not None:
            band_pu = np.array(whole.model.range_of(whole.slack_pu))[:, steps]
            case.tap_changer = install_tap_changer(case.model, case.market, band_pu)


def _part(feeder: LearnedFeeder, steps: slice) -> LearnedFeeder:
    own = {state: at[(steps.start <= at) & (at < steps.stop)] - steps.start for state, at in feeder.state_steps.items()}
    states = {state: at for state, at in own.items() if at.size}
    return replace(feeder, fixed_kva=feeder.fixed_kva[steps], unseen_kw=feeder.unseen_kw[steps], state_steps=states)


def _free_injection(case: Case, unit: Installed, steps: slice) -> Injection:
    """What ties it to the user's variables comes with the user's own rows."""
    powers = {}
    for name in POWERS:
        declared = unit.quantities[name][:, steps]
        origin = replace(unit.origin.part(f"{name}.wanted"), shape=declared.shape, axes=())
        powers[name] = declared if declared.is_constant else case.model.variable(origin)
    assert isinstance(unit.device, Injection)
    return unit.device.model_copy(
        update={name: case.model.own(x.offset) if x.is_constant else x for name, x in powers.items()}
    )
