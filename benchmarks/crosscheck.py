"""Verdicts against independent models.

Each small random problem is solved through the public API, and judged by SciPy, closed forms, the surrogate's own
library or a separate AC power flow. The backends, and five ways to state a problem (plain, in other units, with shifted
constants, with looser bounds, and permuted), rotate over the seeds. The code is in `tests/crosscheck`.

A problem has *failed* if anything said of it is false, or it ends in a traceback. It is *witnessed* if the oracle has
a point to hold the status and the bound against, and *unproven* if it then ends as `feasible` or `no_solution`, or if
the solver gives up. A certificate is *wrong* if fresh draws break the limits more often than ε; its confidence allows
that for 5 % of problems, and one that luck cannot explain is a failure.
"""

import sys
import time
from collections import Counter
from collections.abc import Iterator

from benchmarks.common import ROOT, table

PROBLEMS, PROCESSES = 2000, 2
COLUMNS = ("problems", "failed", "witnessed", "unproven", "refused", "certified", "wrong certificates")


def run() -> Iterator[str]:
    sys.path.append(str(ROOT / "tests"))
    from crosscheck.runner import FAMILIES, rotated, run_cases, tally

    names, started = list(FAMILIES), time.perf_counter()
    cases = [rotated(names[number % len(names)], number // len(names)) for number in range(PROBLEMS)]
    outcomes = list(run_cases(cases, processes=PROCESSES))
    counts, kinds = tally(outcomes)
    counts["all"] = sum(counts.values(), Counter())
    rows = [[name, *(counted[column] for column in COLUMNS)] for name, counted in counts.items()]
    yield table(["Family", *map(str.capitalize, COLUMNS)], rows)
    yield f"The run took {time.perf_counter() - started:.0f} s on {PROCESSES} processes."
    if kinds:
        first = {kind: outcome.case for outcome in reversed(outcomes) for kind, _ in outcome.faults}
        rows = [[kind, count, " ".join(map(str, first[kind]))] for kind, count in kinds.most_common()]
        yield table(["Fault", "Problems", "First family, seed, backend and variant"], rows)
    yield table(["Family", "Has"], [[name, str(family.__doc__).splitlines()[0]] for name, family in FAMILIES.items()])
