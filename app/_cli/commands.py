"""The command line. Commands import what they need when they run, so that help is instant."""

from __future__ import annotations

import atexit
import gc
import re
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

import flexwright
from flexwright._cli.terminal import aligned, feeder_rows, progress, say, summary, verdict
from flexwright.dsl._base.errors import FlexwrightError, InputError

BAD_INPUT, BREACHED = 2, 5

app = typer.Typer(
    help="Schedule flexible loads on a distribution feeder, and check the result under AC power flow.",
    epilog="Exit codes: 0 a schedule; 2 bad input; 3 infeasible or unbounded; 4 no point within the limit; "
    "5 a schedule that still breaks a limit.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)

Spec = Annotated[Path, typer.Argument(help="The spec file.", metavar="SPEC")]
Settings = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Override the spec, as in risk.epsilon=0.1.")
]
Backend = Annotated[
    str | None, typer.Option(help="highs, clarabel, pulp, pyomo, gurobi or scip. Default: one that fits.")
]
Solver = Annotated[str | None, typer.Option(help="The solver behind pulp or pyomo.")]
Cluster = Annotated[str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler for independent work.")]
Out = Annotated[Path | None, typer.Option(metavar="DIR", help="Where to write. Default: results/NAME.")]


def _overrides(settings: list[str] | None, **solve_options: Any) -> dict[str, Any]:
    from flexwright.dsl._spec.document import parse_document

    overrides = {}
    for setting in settings or ():
        key, equals, value = setting.partition("=")
        if not equals:
            raise InputError(f"--set {setting} has no value. Write it as section.key=value.")
        overrides[key.strip()] = parse_document(value, f"--set {key}").data
    return overrides | {f"solve.{key}": value for key, value in solve_options.items() if value is not None}


def _show_version(asked: bool) -> None:
    if asked:
        say(f"flexwright {flexwright.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    pass


@app.command()
def solve(
    specs: Annotated[list[Path], typer.Argument(metavar="SPEC...", help="One spec file, or many.")],
    backend: Backend = None,
    solver: Solver = None,
    time_limit: Annotated[float | None, typer.Option(metavar="SECONDS", help="For solving and repair.")] = None,
    gap: Annotated[float | None, typer.Option(help="The relative gap to prove, as in 0.01.")] = None,
    settings: Settings = None,
    out: Out = None,
    cluster: Cluster = None,
) -> None:
    """Write result.json, schedule.csv, the feeder's tables and report.html.

    Many specs each get a folder under DIR, and a second run does only those that failed or changed.
    """
    from flexwright._api.file_names import portable_name
    from flexwright._api.loader import spec_name
    from flexwright._results.record import exit_code

    overrides = _overrides(settings, backend=backend, solver=solver, time_limit_s=time_limit, gap=gap)
    if len(specs) > 1:
        raise typer.Exit(_solve_many(specs, out or Path("results"), overrides, cluster))
    folder = out or Path("results") / portable_name(spec_name(specs[0]))
    try:
        with progress():
            result = flexwright.load(specs[0], overrides).solve(cluster=cluster)
            result.save(folder)
    except BaseException:
        if (folder / "result.json").is_file():
            say(f"This run wrote nothing. The files in {folder} are from an earlier one.", error=True)
        raise
    say(f"{summary(result)}\n{'Report':<13}{folder / 'report.html'}")
    raise typer.Exit(exit_code(result))


@app.command()
def backtest(
    spec: Spec, backend: Backend = None, solver: Solver = None, settings: Settings = None, out: Out = None
) -> None:
    """Re-plan through the horizon on forecasts, and judge that on the actuals.

    It writes the same files as solve. Run it again to go on where a killed run stopped.
    """
    from flexwright._api.file_names import portable_name
    from flexwright._api.loader import spec_name
    from flexwright._results.record import exit_code

    folder = out or Path("results") / portable_name(f"{spec_name(spec)}_backtest")
    with progress():
        result = flexwright.load(spec, _overrides(settings, backend=backend, solver=solver)).backtest(folder)
    say(f"{summary(result)}\n{'Report':<13}{folder / 'report.html'}")
    raise typer.Exit(exit_code(result))


def _solve_many(specs: list[Path], folder: Path, overrides: dict[str, Any], cluster: str | None) -> int:
    from flexwright._api.batch import solve_each

    codes = []
    with progress():
        for row in solve_each(specs, folder, overrides, cluster):
            figures = (
                ""
                if row["objective"] is None
                else f", objective {row['objective']:,.4f}" + ", not secure" * (row["secure"] is False)
            )
            say(
                aligned(
                    [
                        (
                            row["name"],
                            f"{row['status']}{figures}{' (done earlier)' * row['resumed']}. {row['message']}".strip(),
                        )
                    ]
                )
            )
            codes.append(row["exit_code"])
    say(aligned([("Summary", str(folder / "summary.csv"))]))
    return int(max(codes))


@app.command()
def check(spec: Spec, settings: Settings = None) -> None:
    """List all faults of a spec, and say how its files are read, without solving it."""
    from flexwright.dsl._data.reading import described, grouped, listed
    from flexwright.grid._phased import PhasedNetwork

    problem = flexwright.load(spec, _overrides(settings))
    size = problem._check()
    for reading in grouped(listed(problem._readings)):
        rows = [(f"  {heading}", text) for heading, text in described(reading).items() if text]
        say(f"Read {reading['file']}\n{aligned(rows)}")
    if (grid := problem._case.grid) and isinstance(grid.network, PhasedNetwork):
        say(f"Read the feeder by phase\n{aligned(feeder_rows(grid.network))}")
    say(f"{spec} is valid: {size['variables']:,} variables and {size['rows']:,} rows.")


@app.command()
def explain(spec: Spec, backend: Backend = None, solver: Solver = None, settings: Settings = None) -> None:
    """Show what each compiler pass does to a spec."""
    with progress():
        text = flexwright.load(spec, _overrides(settings, backend=backend, solver=solver)).compile().explain()
    say(text)


@app.command("compile")
def compile_to_file(
    spec: Spec,
    out: Annotated[Path, typer.Option("--out", "-o", metavar="FILE", help="Ending in .mps or .lp.")],
    settings: Settings = None,
) -> None:
    """Write the complete model as an MPS or LP file."""
    from flexwright.backends._files import NEGATED

    with progress():
        problem = flexwright.load(spec, _overrides(settings))
        rows = [
            (record.guarantee.title(), f"{record.subject}: {record.detail}") for record in problem.compile().write(out)
        ]
    rows += [("Note", NEGATED)] * (problem._case.model.maximize and out.suffix.lower() == ".mps")
    say(aligned([*rows, ("Wrote", str(out))]))


@app.command()
def verify(
    spec: Spec,
    schedule: Annotated[Path, typer.Argument(metavar="SCHEDULE", help="A table like schedule.csv.")],
    held_out: Annotated[
        bool, typer.Option("--held-out", help="The schedule was made without the spec's samples.")
    ] = False,
    settings: Settings = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Also write verification.json there.")] = None,
    cluster: Cluster = None,
) -> None:
    """Check any schedule under AC power flow."""
    from flexwright.dsl._base.output import replace_files, to_json

    with progress():
        verification = flexwright.load(spec, _overrides(settings)).verify(schedule, held_out=held_out, cluster=cluster)
    if out:
        replace_files(out, {"verification.json": to_json({"format": 1, **vars(verification)})})
    say(aligned([*verdict(verification), *(("Breach", breach) for breach in verification.worst_breaches[1:])]))
    raise typer.Exit(BREACHED if verification.secure is False else 0)


@app.command()
def replay(
    spec: Spec,
    schedule: Annotated[Path, typer.Argument(metavar="SCHEDULE", help="A result's folder, or a schedule.csv.")],
    out: Annotated[Path, typer.Option("--out", "-o", metavar="FILE", help="The script, such as replay.dss.")],
    scenario: Annotated[str, typer.Option(help="Under regulation, also upper or lower.")] = "baseline",
    actuals: Annotated[
        bool, typer.Option("--actuals", help="Use the actual series, as for a backtest's folder.")
    ] = False,
    settings: Settings = None,
) -> None:
    """Write any schedule as one OpenDSS script."""
    with progress():
        problem = flexwright.load(spec, _overrides(settings))
        given = flexwright.load_result(schedule) if schedule.is_dir() or schedule.name == "result.json" else schedule
        problem.to_opendss(given, out, scenario=scenario, actuals=actuals or None)
    say(f"Wrote {out}. Run it in OpenDSS; its first lines say how to see each step.")


@app.command()
def train(spec: Spec, settings: Settings = None, out: Out = None) -> None:
    """Train a learned feeder's networks, and write them as ONNX."""
    with progress():
        problem = flexwright.load(spec, _overrides(settings))
        training, folder = problem.train(), out or Path("results") / problem._name
        training.save(folder)
    line = "{shape}; held-out RMSE {rmse:.3g}, worst {worst:.3g}, margin {margin:.3g} ({unit})"
    rows = [
        (name, line.format(shape="convex" if found["convex"] else "not convex", **found))
        for name, found in training.held_out.items()
    ]
    say(aligned([*rows, ("Report", str(folder / "training.html"))]))


@app.command()
def simulate(
    spec: Spec,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write.")],
    rows: Annotated[int, typer.Option(help="How many moments were metered.")] = 20_000,
    noise: Annotated[float, typer.Option(help="Each meter's relative standard deviation.")] = 0.0,
    gaps: Annotated[float, typer.Option(help="The share of readings that are missing.")] = 0.0,
    seed: Annotated[int, typer.Option(min=0, help="Of the random draws.")] = 0,
    settings: Settings = None,
) -> None:
    """Write a meter history of a known feeder, to try learning."""
    from flexwright.dsl._base.output import replace_files

    tables = flexwright.load(spec, _overrides(settings)).simulate_meters(rows, noise=noise, gaps=gaps, seed=seed)
    replace_files(out, {f"{name}.csv": table.to_csv(index=False) for name, table in tables.items()})
    say(f"Wrote history.csv, load_kw.csv and load_kvar.csv to {out}. Name them under feeder.learned.")


@app.command()
def bench(
    specs: Annotated[
        list[str] | None, typer.Argument(metavar="[SPEC]...", help="Files, examples or FAMILY:SIZE.")
    ] = None,
    backend: Annotated[
        list[str] | None, typer.Option(metavar="NAME[:SOLVER],...", help="Default: five solvers.")
    ] = None,
    formulation: Annotated[list[str] | None, typer.Option(metavar="NAME,...", help="Of the ReLUs.")] = None,
    method: Annotated[list[str] | None, typer.Option(metavar="NAME,...", help="Chance methods.")] = None,
    vary: Annotated[
        list[str] | None, typer.Option(metavar="KEY=A,B", help="Any other key, such as a surrogate.")
    ] = None,
    seeds: Annotated[int, typer.Option(help="How many.")] = 1,
    time_limit: Annotated[float, typer.Option(metavar="SECONDS", help="For each run.")] = 60.0,
    memory_limit: Annotated[float, typer.Option(metavar="MB", help="For each run.")] = 8000.0,
    settings: Settings = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write, and what to resume.")] = Path(
        "results/bench"
    ),
    cluster: Cluster = None,
) -> None:
    """Compare solvers, formulations, methods and surrogates.

    With no SPEC, a bundled set is run. The families are regulation:STEPS, wind:PLANTS, hosting:PLANTS and
    ensembles:UNITS.
    """
    from flexwright._bench.campaign import run_campaign
    from flexwright._bench.comparison import standings

    def listed(options: list[str] | None) -> list[str]:
        return [item.strip() for option in options or () for item in option.split(",")]

    choices = {key: [value] for key, value in _overrides(settings).items()}
    choices |= _overrides([re.sub("=(.*)", r"=[\1]", option) for option in vary or ()])
    choices |= {
        key: names
        for key, names in (("solve.formulation", listed(formulation)), ("risk.method", listed(method)))
        if names
    }
    with progress():
        rows = run_campaign(specs or (), out, listed(backend), choices, seeds, (time_limit, memory_limit), cluster)
    lines = [
        (one.name, f"{one.finished} of {one.runs} finished, {one.mean_s:.2f} s in the mean")
        for one in standings(rows, time_limit)
    ]
    lines += [("Disagree", name) for name in dict.fromkeys(row["instance"] for row in rows if row["disagrees"])]
    say(aligned([*lines, ("Report", str(out / "bench.html"))]))


@app.command()
def example(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="The example to copy.")] = None,
    folder: Annotated[Path | None, typer.Argument(metavar="[DIR]", help="Where to. Default: NAME.")] = None,
) -> None:
    """List the bundled examples, or copy one."""
    from flexwright._api.examples import copy_example, examples

    if name is None:
        say("\n".join(f"{key:<12}{about}" for key, about in examples().items()))
        say("\nCopy one with: flexwright example NAME DIR")
    else:
        copy_example(name, target := folder or Path(name))
        say(f"Copied. Solve it with: flexwright solve {target / 'spec.yaml'}")


@app.command()
def demo(out: Out = None) -> None:
    """Solve the bundled regulation example."""
    from flexwright._api.examples import FLAGSHIP, example_spec, examples

    say(examples()[FLAGSHIP])
    solve([example_spec(FLAGSHIP)], out=out)


@app.command()
def schema() -> None:
    """Print the spec's JSON Schema, for editors."""
    import json

    from flexwright.dsl._spec.json_schema import spec_schema

    say(json.dumps(spec_schema(), indent=1))


def main() -> None:
    # Importing the scientific stack makes a million objects and no garbage; collecting among them, as Python does
    # by default and again at exit, takes a fifth of a short run.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    try:
        app(prog_name="flexwright")
    except FlexwrightError as error:
        say("\n".join(f"error: {line}" for line in str(error).splitlines()), error=True)
        sys.exit(BAD_INPUT)
    except MemoryError:
        say("error: the problem does not fit in memory. Use fewer steps, units or samples.", error=True)
        sys.exit(BAD_INPUT)
