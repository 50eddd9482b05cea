"""What users rely on from earlier releases. Add to `stored/`; never change or remove what is there."""

import dataclasses
import inspect
import shutil
import sys
from pathlib import Path

import pytest
import typer
from support import ROOT

import flexwright as fw
from flexwright import plugins
from flexwright._cli import commands

STORED = ROOT / "tests" / "stored"
DOCUMENTED_MEMBERS = {
    "Expression": "shape size ndim T sum mean max min clip cumsum shift reshape transpose broadcast_to",
    "Site": "shape series number band given variable require state before advance",
    "Scope": "variable require",
    "Limits": "nominal exposure variable require",
    "Request": "epsilon joint limits samples moments",
    "Program": "columns rows cost offset quadratic cones",
    "Behaviour": "injection_kw injection_kvar quantities cost",
    "Outcome": "stop point bound",
    "Settings": "time_limit_s gap seed start",
}


def arguments(name, function):
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        place = f"at {position}" if parameter.kind == parameter.POSITIONAL_OR_KEYWORD else parameter.kind.name.lower()
        yield f"{name}({parameter.name}) {place}" + " optional" * (parameter.default is not parameter.empty)


def surface():
    for module in (fw, plugins):
        for name in module.__all__:
            yield name
            value = getattr(module, name)
            if inspect.isfunction(value) or name in ("Problem", "Surrogate", "Outcome", "Behaviour"):
                yield from (
                    line
                    for line in arguments(name, value)
                    if name not in DOCUMENTED_MEMBERS
                    or line.split("(")[1].split(")")[0] in DOCUMENTED_MEMBERS[name].split()
                )
            if inspect.isclass(value) and hasattr(value, "model_fields"):
                yield from (
                    f"{name}({key}) key" + " optional" * (not field.is_required())
                    for key, field in value.model_fields.items()
                )
                yield from (f"{name}({key}) at {position}" for position, key in enumerate(value.positional))
            elif inspect.isclass(value):
                members = {
                    *vars(value),
                    *(field.name for field in (dataclasses.fields(value) if dataclasses.is_dataclass(value) else ())),
                }
                for member in members & set(DOCUMENTED_MEMBERS.get(name, " ".join(members)).split()):
                    if not member.startswith("_"):
                        yield f"{name}.{member}"
                        if inspect.isfunction(method := getattr(value, member, None)):
                            yield from arguments(f"{name}.{member}", method)
    for command, parsed in typer.main.get_command(commands.app).commands.items():
        yield f"flexwright {command}"
        yield from (
            f"flexwright {command} {flag}"
            for parameter in parsed.params
            for flag in parameter.opts
            if flag.startswith("-")
        )


def test_the_public_surface_is_the_pinned_one():
    pinned, current = set((STORED / "surface.txt").read_text("utf-8").splitlines()), set(surface())
    assert pinned - current == set(), "this breaks programs written against a release"
    assert current - pinned == set(), "pin new names in stored/surface.txt, or make them private"


def test_every_public_name_is_documented():
    text = "".join(page.read_text("utf-8") for page in (ROOT / "docs/python.md", ROOT / "docs/plugins.md"))
    assert [name for name in (*fw.__all__, *plugins.__all__) if f"`{name}" not in text] == []


def test_a_format_1_result_opens_whole():
    result = fw.load_result(STORED / "format1/result")
    assert (result.status, result.verification.certificates[0].held_out, len(result.schedule)) == (
        "optimal",
        True,
        40,
    )
    assert result.variables["spare"].tolist() == pytest.approx([1, 2])
    result.save("again")
    assert Path("again/schedule.csv").read_text("utf-8") == (STORED / "format1/result/schedule.csv").read_text("utf-8")


def test_a_format_1_spec_gives_its_stored_objective():
    stored = fw.load_result(STORED / "format1/result")
    assert fw.load(STORED / "format1/spec.yaml").solve().objective == pytest.approx(stored.objective, rel=1e-5)


def test_a_format_1_network_keeps_its_buses_domain_and_prediction():
    shutil.copy(STORED / "format1/voltage.onnx", ".")
    feeder = fw.Feeder(
        "ieee13", model="learned", load_scale=0.3, voltage_pu=(0.95, 1.02), learned={"safe_distance": "voltage.onnx"}
    )
    problem = fw.Problem(fw.Horizon(steps=1, step="1h"), feeder=feeder, tariff=fw.Tariff(buy_per_kwh=1, sell_per_kwh=1))
    problem.add("wind", fw.Renewable(bus=680, forecast_kw=3000))
    assert problem.solve(repair=False).verification.max_voltage_pu == pytest.approx(1.02, abs=0.002)


def test_a_stored_result_keeps_what_it_is_optimal_for():
    result = fw.load_result(STORED / "optimal_for")
    assert (result.status, result.bound, result.gap) == ("optimal", None, None)
    assert result.optimal_for == "the lossless LinDistFlow model, with limits tightened by repair"


def test_a_stored_three_phase_result_opens_whole_without_the_engine(monkeypatch):
    monkeypatch.setitem(sys.modules, "opendssdirect", None)
    result = fw.load_result(STORED / "phases/result")
    assert result.unbalance.max().max() == pytest.approx(0.01, abs=2e-5)
    assert list(result.control_positions) == ["transformer.regulator"]
    assert result.sessions.delivered_kwh.tolist() == pytest.approx([300])
    result.save("again")
    for table in (STORED / "phases/result").glob("*.csv"):
        assert Path("again", table.name).read_text("utf-8") == table.read_text("utf-8")
    assert "Each phase in step" in Path("again/report.html").read_text("utf-8")


def test_a_stored_three_phase_spec_gives_its_objective_and_taps():
    pytest.importorskip("opendssdirect")
    stored, result = fw.load_result(STORED / "phases/result"), fw.load(STORED / "phases/spec.yaml").solve()
    assert result.objective == pytest.approx(stored.objective, rel=1e-4)
    assert result.control_positions.equals(stored.control_positions)
    assert list(result.voltages_pu) == list(stored.voltages_pu)


def test_a_stored_backtest_opens_and_its_spec_gives_the_same():
    stored, result = fw.load_result(STORED / "backtest/result"), fw.load(STORED / "backtest/spec.yaml").backtest()
    assert stored.backtest["plans"] == result.backtest["plans"] == 2
    assert result.objective == pytest.approx(stored.objective, rel=1e-6)
    stored.save("again")
    assert "With perfect foresight" in Path("again/report.html").read_text("utf-8")
