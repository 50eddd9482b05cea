"""Five solvers on the bundled instances.

`flexwright bench --time-limit 30`, with no repair. Each cell has the seconds to compile and solve, or why there are
none. Gurobi has its size-limited licence, and Clarabel takes no integers.
"""

import tempfile
from collections.abc import Iterator

import flexwright as fw
from benchmarks.common import table


def run() -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        runs = fw.bench([], folder, time_limit_s=30)
    seconds = (runs.compile_s + runs.solve_s).map("{:.2f}".format)
    runs["cell"] = seconds.where(runs.finished.eq(True), runs.status.replace({"error": "refused", "feasible": "limit"}))
    cells = runs.pivot(index="instance", columns="solver", values="cell").loc[
        runs.instance.unique(), runs.solver.unique()
    ]
    yield table(["Instance", *cells.columns], ([f"`{name}`", *row] for name, row in cells.iterrows()))
    yield f"Runs whose objective or bound contradicts another's: {runs.disagrees.sum()} of {len(runs)}."
