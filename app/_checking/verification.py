"""What the user is told of a schedule: whether it is secure, and how often errors break it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace


@dataclass(frozen=True, kw_only=True)
class Certificate:
    """How often draws of the errors break a chance constraint. Rates are probabilities, from 0 to 1.

    The bound assumes that the draws are independent and come from the distribution that the schedule will meet.

    Attributes:
        name: The chance constraint's name.
        summary: The finding, as a sentence.
        certified: Whether held-out draws bound the rate by `epsilon`.
        exceeded: Whether the rate is clearly above `epsilon`.
        epsilon: The rate that is allowed; `None` if no risk was set.
        scope: What counts as a breach: "individual", "joint" or "horizon", as in `Risk`.
        violation_rate: The share of draws with a breach: in the worst step, or under "horizon" in any.
        upper_bound: A bound on the true rate; `None` unless the draws were held out.
        confidence: The probability with which `upper_bound` holds.
        draws: How many draws were played.
        held_out: Whether the draws had no part in making the schedule.
        under_ac: Whether they were played under AC power flow.
        steps: The steps that were tested, counted from 0; -1 stands for limits that have no step.
        step_rates: The share of draws with a breach in each of `steps`.
    """

    name: str
    summary: str
    certified: bool
    exceeded: bool
    epsilon: float | None
    scope: str
    violation_rate: float
    upper_bound: float | None
    confidence: float
    draws: int
    held_out: bool
    under_ac: bool
    steps: list[int]
    step_rates: list[float]


@dataclass(frozen=True, kw_only=True)
class Verification:
    """What AC power flow says of a schedule, at the forecast, in every step and scenario.

    Voltages, loading, losses and cost are `None` if there was no check, or a power flow had no solution.

    Attributes:
        summary: The finding, in words.
        secure: Whether all limits and your constraints hold under AC, and no risk is clearly exceeded. With no
            power flow to run it is `None`, unless something is broken.
        breaches: How many limits are broken, plus power flows with no solution, over all steps and scenarios.
        worst_breaches: Up to ten of them in words, the worst first.
        min_voltage_pu: The lowest voltage at any bus but the slack, in pu.
        max_voltage_pu: The highest voltage at any bus but the slack, in pu.
        max_loading: The highest current of any line over its rating, so 1 at the limit.
        loss_kwh: The baseline's losses over the horizon, in kWh.
        cost: The total with the substation's true power, losses included, in the currency of the prices.
        repair_rounds: How many rounds of repair were run.
        certificates: A `Certificate` for each chance constraint.
    """

    summary: str
    secure: bool | None = None
    breaches: int = 0
    worst_breaches: list[str] = field(default_factory=list)
    min_voltage_pu: float | None = None
    max_voltage_pu: float | None = None
    max_loading: float | None = None
    loss_kwh: float | None = None
    cost: float | None = None
    repair_rounds: int = 0
    certificates: list[Certificate] = field(default_factory=list)

    def _with_certificates(self, certificates: list[Certificate]) -> Verification:
        if not certificates:
            return self
        summary = self.summary.replace("under AC power flow", "under AC power flow at the forecast")
        secure = self.secure
        if secure is not False and any(found.exceeded for found in certificates):
            summary, secure = f"{summary} But errors break the limits more often than allowed.", False
        return replace(self, summary=summary, secure=secure, certificates=certificates)
