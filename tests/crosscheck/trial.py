"""One problem on one backend, and the contract that its verdicts must keep."""

from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy.stats import binom

from crosscheck.variants import Variant

ROW_TOLERANCE = 2e-5  # of a constraint's terms
COST_TOLERANCE = 2e-4  # of what the decisions can change
TIME_LIMIT_S = 10
_INCREDIBLE = 1e-6  # the chance below which luck does not explain a certificate


@dataclass(frozen=True)
class Truth:
    """What is known of a minimisation, in plain units."""

    best: float  # a witness's cost: inf if none was found, and -inf if the problem is unbounded
    span: float  # how much the decisions can change the cost


@dataclass
class Trial:
    rng: np.random.Generator
    backend: str | None
    variant: Variant
    folder: Path
    sense: int = 1  # -1 where the problem is stated as maximising the negated cost
    faults: list[tuple[str, str]] = field(default_factory=list)  # kind and reason
    counts: Counter = field(default_factory=Counter)
    remarks: list[str] = field(default_factory=list)

    def happens(self, probability):
        return self.rng.random() < probability

    def choose(self, *options):
        return options[self.rng.integers(len(options))]

    def expect(self, holds, kind, reason):
        if not holds:
            self.faults.append((kind, reason))

    def minimize(self, problem, cost):
        """State a cost in the variant's terms, half of the time as a gain."""
        self.sense = self.choose(1, -1)
        stated = cost * self.variant.cost_unit + self.variant.offset
        (problem.minimize if self.sense == 1 else problem.maximize)(self.sense * stated)

    def plain_cost(self, stated):
        return (self.sense * stated - self.variant.offset) / self.variant.cost_unit

    def solve(self, problem, **options):
        result = problem.solve(self.backend, time_limit_s=TIME_LIMIT_S, **options)
        self.remarks.append(f"{result} with bound {result.bound}, options {options} and notes {result.notes}")
        has_point = result.objective is not None
        self.expect(has_point == (result.status in ("optimal", "feasible")), "status", f"{result} contradicts itself")
        return result

    def tolerance(self, span):
        return COST_TOLERANCE * span + 1e-14 * self.variant.offset + 1e-12

    def expect_cost(self, kind, stated, true, span):
        found = None if stated is None else self.plain_cost(stated)
        agrees = found is not None and abs(found - true) <= self.tolerance(span + abs(true))
        self.expect(agrees, kind, f"reported as {found}, and truly {true:.9g}")

    def judge(self, result, truth, cost=None, *, is_modelled=False):
        """Hold the status and the bound against a witness. `cost` is the true cost of the result's point.

        With `is_modelled`, `truth` is about the very model that `optimal_for` names.
        """
        slack, witness = self.tolerance(truth.span), f"a witness costs {truth.best:.9g}"
        if result.status == "optimal" and (is_modelled or claims_the_optimum(result)):
            self.expect(cost <= truth.best + slack, "false optimal", f"the point costs {cost:.9g}, and {witness}")
        if result.bound is not None:
            bound = self.plain_cost(result.bound)
            self.expect(bound <= truth.best + slack, "false bound", f"the bound is {bound:.9g}, and {witness}")
        if result.status == "infeasible":
            self.expect(truth.best == np.inf, "false infeasible", witness)
        if result.status == "unbounded":
            self.expect(truth.best == -np.inf, "false unbounded", f"the cost is bounded, and {witness}")
        self.counts["witnessed"] = int(truth.best < np.inf)
        self.counts["unproven"] = int(result.status in ("feasible", "no_solution") and truth.best < np.inf)

    def judge_certificates(self, certificates, broken, scope):
        """`broken` is `(draws, steps, limits)`, from fresh draws. Several certificates may each spend their epsilon."""
        if not certificates or not all(certificate.certified for certificate in certificates):
            return
        pool = max if scope == "individual" else sum
        allowed = pool(certificate.epsilon for certificate in certificates)
        seen = pool(certificate.violation_rate for certificate in certificates)
        draws = min(certificate.draws for certificate in certificates)
        rate = violation_rate(broken, scope)
        least = rate - 4 * np.sqrt(rate * (1 - rate) / len(broken))
        self.counts["certified"] = 1
        self.counts["wrong certificates"] = int(rate > allowed)
        is_credible = least <= allowed or binom.cdf(round(seen * draws), draws, least) > _INCREDIBLE
        self.expect(is_credible, "false certificate", f"certified at {allowed:g} ({scope}), and truly {rate:.4f}")


def claims_the_optimum(result):
    return result.status == "optimal" and not getattr(result, "optimal_for", "")


def violation_rate(broken, scope):
    """`broken` is `(draws, steps, limits)`."""
    together = {"individual": (), "joint": (2,), "horizon": (1, 2)}[scope]
    return float(broken.any(axis=together).mean(axis=0).max())
