"""What the command line prints."""

from __future__ import annotations

import logging
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any

from flexwright.dsl._base.progress import log

if TYPE_CHECKING:
    from flexwright._api.result import Result
    from flexwright._checking.verification import Verification
    from flexwright.grid._phased import PhasedNetwork


def printable(text: str) -> str:
    """Names come from users' files, and must not steer the terminal."""
    return "".join(character if character.isprintable() or character == "\n" else "?" for character in text)


def say(text: str, *, error: bool = False) -> None:
    stream = sys.stderr if error else sys.stdout
    print(printable(text).encode(stream.encoding or "utf-8", "replace").decode(stream.encoding or "utf-8"), file=stream)


class _Progress(logging.Handler):
    def __init__(self, show: Any) -> None:
        super().__init__()
        self._show, self._started = show, time.monotonic()

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.WARNING:
            say(f"warning: {record.getMessage()}", error=True)
        else:
            self._show(time.monotonic() - self._started, printable(record.getMessage()))


@contextmanager
def progress() -> Iterator[None]:
    """A spinner with the current stage on a terminal; elsewhere, a line for each stage."""
    with ExitStack() as stack:
        if sys.stderr.isatty():
            from rich.console import Console
            from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

            columns = (SpinnerColumn(), TimeElapsedColumn(), TextColumn("{task.description}", markup=False))
            spinner = stack.enter_context(Progress(*columns, console=Console(stderr=True), transient=True))
            task = spinner.add_task("Reading")
            handler = _Progress(lambda seconds, text: spinner.update(task, description=text))
        else:
            handler = _Progress(lambda seconds, text: say(f"[{seconds:5.1f} s] {text}", error=True))
        log.addHandler(handler)
        log.setLevel(logging.INFO)
        stack.callback(log.removeHandler, handler)
        yield


def aligned(rows: list[tuple[str, str]]) -> str:
    width = max([12, *(len(label) for label, _ in rows)])
    return "\n".join(f"{label:<{width}} {text}" for label, text in rows)


def verdict(verification: Verification, *, with_cost: bool = True) -> list[tuple[str, str]]:
    rounds = verification.repair_rounds
    repaired = f" Repaired in {rounds} round{'s' * (rounds > 1)}." if rounds and verification.secure else ""
    rows = [("AC check", verification.summary + repaired)]
    if verification.cost is not None:
        voltages = f"{verification.min_voltage_pu:.4f} to {verification.max_voltage_pu:.4f} pu"
        loading = f", lines up to {100 * verification.max_loading:.1f} %" if verification.max_loading else ""
        cost = f"cost {verification.cost:,.2f}, " if with_cost else ""
        rows.append(("Under AC", f"{cost}voltages {voltages}{loading}"))
    several = len(verification.certificates) > 1
    return rows + [("Risk", f"{found.name}: " * several + found.summary) for found in verification.certificates]


def feeder_rows(network: PhasedNetwork) -> list[tuple[str, str]]:
    """How a three-phase feeder was read, and so what its devices' buses are called."""
    from flexwright.dsl._base.errors import listing

    rows = [("  Buses", f"{len(network.sites):,}, with {len(network):,} phases: {listing(network.buses, 6)}")]
    if network.settings and network.settings.names:
        rows.append(
            ("  Controls", f"settled for each step's fixed loads, then held: {listing(network.settings.names, 4)}")
        )
    return rows + [("  Note", note) for note in network.notes]


def backtest_rows(figures: dict[str, Any]) -> list[tuple[str, str]]:
    best, epsilon, fallbacks = figures["perfect_foresight"], figures["epsilon"], len(figures["fallback_steps"])
    status = figures["perfect_foresight_status"]
    rows = [
        (
            "Plans",
            f"{figures['plans']:,} of up to {figures['window']} steps; {fallbacks:,} fell back on an earlier one",
        ),
        ("Foresight", f"{best:,.4f} with the actuals known ({status})" if best is not None else status),
        (
            "Breaches",
            f"in {100 * figures['violation_rate']:.3g} % of the steps"
            + f", against ε = {100 * (epsilon or 0):g} %" * bool(epsilon),
        ),
    ]
    comfort = (
        f"left by {figures['discomfort_c_h']:.3g} °C·h in all, and at worst by {figures['worst_discomfort_c']:.3g} °C"
    )
    return rows + [("Comfort", comfort)] * bool(figures["discomfort_c_h"])


def summary(result: Result) -> str:
    from flexwright._results.record import costs_otherwise_under_ac

    size = result.size
    rows: list[tuple[str, str]] = [("Status", result.status)]
    if result.status == "optimal" and result.optimal_for:
        rows = [("Status", f"optimal for {result.optimal_for}")]
    if result.objective is not None:
        proof = "" if result.gap is None else f"  (bound {result.bound:,.4f}, gap {100 * result.gap:.2g} %)"
        objective = f"{result.objective:,.4f}{proof if result.status != 'optimal' else ''}"
        if costs_otherwise_under_ac(result):
            rows.append(("Cost", f"{result.verification.cost:,.4f} under AC; the model's objective is {objective}"))
        else:
            rows.append(("Objective", objective))
        rows += verdict(result.verification, with_cost=False)
    if result.backtest:
        rows = (
            [("Realised", f"{result.objective:,.4f}"), *rows[2:], *backtest_rows(result.backtest)]
            if result.objective is not None
            else rows
        )
    if (unbalance := result._charts.get("step_unbalance")) is not None:
        limit = f", against a limit of {100 * most:g} %" if (most := result._charts["max_unbalance"]) else ""
        rows.append(("Unbalance", f"up to {100 * unbalance.max():.2f} %{limit}"))
    if plain := result.plain_control:
        breaks = ", and breaks limits" * (plain["secure"] is False)
        rows.append(
            (
                "Saving",
                f"{plain['saving']:,.2f} against plain control, which costs {plain['cost']:,.2f}{breaks}",
            )
        )
    rows += [
        ("Variable", f"{name} = {value.round(6).tolist()}")
        for name, value in result.variables.items()
        if value.size <= 8
    ][:8]
    rows += [
        (record.guarantee.title(), f"{record.subject}: {record.detail}")
        for record in result.passes
        if record.guarantee not in ("exact", "local")
    ]
    if (found := result.decomposition) and found["iterations"]:
        problems = f"{found['iterations']} iterations of {found['power_flow_problems']} power flow problems"
        gap = "" if result.gap is None else f"; gap {100 * result.gap:.2g} %"
        rows.append(("ST-D2", f"{problems}, ending {found['residuals_kw'][-1]:.2g} kW apart{gap}"))
    counts = f"{size['variables']:,} variables ({size['binaries']:,} binary), {size['rows']:,} rows"
    rows += [("Model", f"{counts}, on {result.options['backend']}")] * (not result.backtest)
    rows.append(
        ("Seconds", ", ".join(f"{stage} {seconds:.2f}" for stage, seconds in result.seconds.items() if seconds))
    )
    rows += [("Note", note) for note in result.notes if not note.startswith("This is optimal for")]
    return aligned(rows)
