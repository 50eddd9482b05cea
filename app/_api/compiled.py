"""A compiled problem, to inspect or to hand to another tool."""

from __future__ import annotations

from collections.abc import Collection
from functools import cached_property
from itertools import groupby
from pathlib import Path
from typing import Any

from flexwright._search.solve_model import fit_backend, require_features
from flexwright.backends._backend import CONIC, LINEAR, LOGICAL
from flexwright.compilers._networks.apart import set_networks_apart
from flexwright.compilers._networks.ports import with_ports
from flexwright.compilers._passes import PassRecord
from flexwright.compilers._pipeline import Compiled, Lowered, fit, lower
from flexwright.compilers._program import Feature, size_of
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._base.output import replace_files
from flexwright.dsl._scheduling.options import SolveOptions


class CompiledProblem:
    """What `Problem.compile` returns: a program to inspect, or to hand to another tool.

    `size`, `passes` and `explain` describe what `solve` would first hand to its backend. The native models are
    complete: rows that `solve` adds only on demand are written out.
    """

    def __init__(self, model: Model, options: SolveOptions) -> None:
        self._model, self._options = model, options

    @cached_property
    def _for_solving(self) -> tuple[str, Any, Compiled]:
        apart = set_networks_apart(self._model, self._options)
        lowered = lower(apart.outer if apart and apart.is_smooth else self._model, self._options, lazy=True)
        lowered.ledger.records += [apart.record] if apart else []
        return fit_backend(lowered, self._options, is_scaled=False)

    @cached_property
    def _complete(self) -> Lowered:
        return lower(self._model, self._options, lazy=False)

    @property
    def size(self) -> dict[str, int]:
        """The counts of `variables`, `binaries`, `integers`, `rows`, `cones` and `nonzeros`."""
        return size_of(self._for_solving[2].program)

    @property
    def passes(self) -> list[PassRecord]:
        """A record of each pass, with its `subject`, `name`, `guarantee` and `detail`."""
        return self._for_solving[2].ledger.records

    def explain(self) -> str:
        """What each pass did, and the size of the result."""
        lines = []
        subjects = list(dict.fromkeys(record.subject for record in self.passes))
        for subject, records in groupby(
            sorted(self.passes, key=lambda r: subjects.index(r.subject)), lambda r: r.subject
        ):
            lines.append(subject)
            for record in records:
                binaries = (
                    ""
                    if record.binaries_after is None
                    else f", binaries {record.binaries_before:,} -> {record.binaries_after:,}"
                )
                lines += [f"  {record.name} ({record.guarantee}){binaries}", f"    {record.detail}"]
        size = ", ".join(f"{count:,} {name}" for name, count in self.size.items() if count or name == "binaries")
        return "\n".join(
            [*(lines or ["No pass had anything to do."]), "", f"Program for {self._for_solving[0]}: {size}."]
        )

    def _fitted(self, takes: Collection[frozenset[Feature]]) -> Compiled:
        compiled = fit(self._complete, takes)
        require_features(compiled.program, takes, "this target")
        return compiled

    def write(self, path: str | Path) -> list[PassRecord]:
        """Write the program as a linear file. Returns the records of the passes that were not exact.

        Args:
            path: The file, whose suffix `.mps` or `.lp` picks the format.
        """
        from flexwright.backends._files import render_file

        path, compiled = Path(path), self._fitted([LINEAR])
        replace_files(path.parent, {path.name: render_file(compiled.program, path.suffix.lower())})
        return [record for record in compiled.ledger.records if record.guarantee != "exact"]

    def to_pyomo(self, *, cones: bool = False, omlt_blocks: bool = False) -> Any:
        """A Pyomo `ConcreteModel`.

        Args:
            cones: Whether cones and squares stay quadratic, rather than being made linear. Default: False.
            omlt_blocks: Whether each call of a network is an `OmltBlock`, indexed by copy, that OMLT formulates
                without Flexwright's passes. Default: False.
        """
        from flexwright.backends._pyomo import to_pyomo

        takes = [CONIC if cones else LINEAR]
        if not omlt_blocks:
            return to_pyomo(self._fitted(takes).program)[0]
        from flexwright.backends._omlt import add_blocks

        opened, ports = with_ports(self._model)
        compiled = CompiledProblem(opened, self._options)._fitted(takes)
        model, variables = to_pyomo(compiled.program)
        add_blocks(model, ports, dict(zip(compiled.kept.tolist(), variables, strict=True)))
        return model

    def to_pulp(self) -> Any:
        """A PuLP `LpProblem`."""
        from flexwright.backends._pulp import to_pulp

        return to_pulp(self._fitted([LINEAR]).program)[0]

    def to_gurobi(self) -> Any:
        """A `gurobipy.Model`."""
        from flexwright.backends._gurobi import to_gurobi

        lowered = lower(self._model, self._options, lazy=False, target="gurobi")
        return to_gurobi(fit(lowered, [LOGICAL]).program)[0]
