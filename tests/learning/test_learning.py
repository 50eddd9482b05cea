import json
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pandas as pd
import pytest
from omlt.io import load_onnx_neural_network
from scipy import stats
from sklearn.linear_model import Ridge
from support import fault_of, quantity, write

import flexwright as fw
from flexwright.dsl._base.cache import cache_path
from flexwright.learning import _trainer
from flexwright.learning._fitting import Fit, huber, pinball
from flexwright.learning._trainer import conformal_margin

KNOWN = """
format: 1
horizon: {steps: 2, step: 1h}
feeder: {source: ieee13, load_scale: [0.3, 0.4], voltage_pu: [0.9, 1.1], max_current_ka: 0.3}
tariff: {buy_per_kwh: 0.1, sell_per_kwh: 0.1}
devices:
  wind: {type: renewable, bus: [680, 675], forecast_kw: 2500}
solve: {effort: fast}
"""
LEARNED = {
    "feeder.model": "learned",
    "feeder.learned.training": {"samples": 3000, "hidden": 8, "loss_hidden": 4, "convex": True},
}
RISKY = {"forecast_error": {"std": 0.1}, "risk": {"epsilon": 0.1, "draws": 1500}}


@pytest.fixture(autouse=True)
def _short_training(monkeypatch, tmp_path_factory):
    monkeypatch.setattr(_trainer, "_STEPS", 3000)
    monkeypatch.setenv("FLEXWRIGHT_CACHE", str(tmp_path_factory.getbasetemp() / "short_training"))


def known(**overrides):
    return fw.load(write("spec.yaml", KNOWN), overrides)


def metered(meters, **overrides):
    training = dict(LEARNED["feeder.learned.training"])
    feeder = {
        "model": "learned",
        "voltage_pu": [0.9, 1.1],
        "max_current_ka": 0.3,
        "learned": meters | {"training": training},
    }
    return known(feeder=feeder, **overrides)


def test_pinball_finds_several_quantiles_at_once():
    rng = np.random.default_rng(0)
    points = rng.uniform(0, 1, (1000, 1))
    labels = points + (0.5 + points) * rng.normal(size=(1000, 50))
    fit = Fit(points, labels, [6], 2, 0, rng)
    fit.train(points, labels, np.ones(1000), pinball([0.1, 0.3]), 2000, 0.02)
    np.testing.assert_allclose(fit.predict(points), points + (0.5 + points) * stats.norm.ppf([0.1, 0.3]), atol=0.1)


def test_a_convex_fit_stays_convex_even_against_its_data():
    rng = np.random.default_rng(0)
    points = rng.uniform(-2, 2, (500, 2))
    labels = np.cos(2 * points[:, :1]) + points[:, 1:] ** 2
    fit = Fit(points, labels, [6, 6], 1, 1, rng)
    fit.train(points, labels, np.ones(500), huber, 500, 0.02)
    assert (
        fit.predict((points + points[::-1]) / 2) <= (fit.predict(points) + fit.predict(points[::-1])) / 2 + 1e-9
    ).all()


def test_the_conformal_margin_covers_what_it_says():
    margins = [conformal_margin(np.random.default_rng(seed).random(19), 0.9) for seed in range(500)]
    assert np.mean(margins) == pytest.approx(0.9, abs=0.01)


def test_simulated_networks_reach_the_true_optimum_and_are_cached():
    exact = known(**{"feeder.model": "socp", "feeder.max_current_ka": 0.3}).solve(repair=False)
    result, again = known(**LEARNED).solve(), known(**LEARNED).solve()
    assert result.verification.secure
    assert result.verification.max_loading == pytest.approx(1, abs=0.01)
    assert result.verification.cost == pytest.approx(exact.objective, rel=0.015)
    assert again.objective == result.objective
    assert list(Path(cache_path("")).glob("trained-*.npz"))


def test_training_is_repeatable_and_seeded(monkeypatch):
    files = []
    for cache, seed in (("a", 1), ("b", 1), ("b", 2)):
        monkeypatch.setenv("FLEXWRIGHT_CACHE", cache)
        known(**LEARNED, **{"feeder.learned.training.refinements": 0}).train(seed=seed).save("out")
        files.append(Path("out/current.onnx").read_bytes())
    assert files[0] == files[1] != files[2]


def test_saved_networks_load_anywhere_and_guard_their_own_use():
    training = known(**LEARNED).train()
    training.save("nets")
    model = onnx.load("nets/current.onnx")
    card = json.loads(model.metadata_props[0].value)
    assert (card["format"], card["input_units"][-1]) == (1, "kvar")
    assert card["input_names"] == [f"{kind}_{bus}" for kind in ("p_kw", "q_kvar") for bus in card["buses"]]
    point = np.add(card["lower"], card["upper"])[None, :-2] / 2
    expected = onnxruntime.InferenceSession("nets/current.onnx").run(None, {"injections": point.astype(np.float32)})[0]
    np.testing.assert_allclose(training.surrogates["current"].predict(point), expected, atol=1e-4)
    assert len(list(load_onnx_neural_network(model).layers)) == 3
    assert Path("nets/training.html").read_text("utf-8").count("<svg") == 3

    given = {
        "feeder.model": "learned",
        "feeder.learned": {"safe_distance": ["nets/current.onnx", "nets/voltage.onnx"], "loss_kw": "nets/loss.onnx"},
    }
    assert known(**given).solve().objective == pytest.approx(known(**LEARNED).solve().objective, rel=1e-4)
    assert "trained on other buses" in fault_of(KNOWN, **given, **{"feeder.learned.buses": card["buses"][::-1]})
    assert "trained for another max_current_ka" in fault_of(KNOWN, **given, **{"feeder.max_current_ka": 0.2})
    assert "outside the range that the network was trained on" in fault_of(KNOWN, **given, **{"feeder.load_scale": 1})


@pytest.mark.parametrize("classifier", [False, True])
def test_a_history_with_noise_and_gaps_is_enough(classifier):
    meters = known().simulate_meters(3000, noise=0.002, gaps=0.02)
    meters["history"].to_parquet("history.parquet")
    result = metered(
        meters | {"history": "history.parquet"}, **{"feeder.learned.training.classifier": classifier}
    ).solve()
    assert result.verification.secure is None
    assert "No AC check was made" in result.verification.summary
    assert 0.9 < known().verify(result.schedule).max_loading < (1.1 if classifier else 1.01)


def test_the_schedule_stays_where_the_history_has_been():
    meters = known(**{"devices.wind.forecast_kw": 500}).simulate_meters(1500)
    result = metered(meters).solve()
    assert quantity(result, "wind").max() < 700
    assert "edge of the region" in result.notes[0]


def test_learned_limits_alone_prove_nothing_of_the_feeder():
    meters = known().simulate_meters(rows=2000)
    stiff = metered(meters, **{"devices.wind.curtailable": False})
    assert stiff.solve().status == "no_solution"
    stiff.require("never", stiff.variable("spare", lower=0) <= -1)
    assert stiff.solve().status == "infeasible"


def test_each_switching_state_has_its_own_networks():
    meters = known().simulate_meters(2000)
    weak = meters["history"].apply(lambda column: column * (1.5 if column.name.startswith("i_ka") else 1))
    history = pd.concat([meters["history"].assign(state="normal"), weak.assign(state="weak")])
    plans = [
        metered(meters | {"history": history, "states": states}).solve()
        for states in (["weak"] * 2, ["weak", "normal"])
    ]
    assert [known().verify(plan.schedule).max_loading for plan in plans] == pytest.approx([1 / 1.5, 1], abs=0.06)
    assert quantity(plans[1], "wind")[0].sum() == pytest.approx(quantity(plans[0], "wind")[0].sum(), rel=0.05)
    with pytest.raises(fw.InputError, match="several switching states"):
        metered(meters | {"history": history}).solve()


def test_loads_with_the_wrong_sign_are_caught():
    meters = known().simulate_meters(500)
    flipped = meters["history"].apply(lambda column: -column if column.name.startswith("p_kw") else column)
    with pytest.raises(fw.InputError, match="Count generation as positive"):
        metered(meters | {"history": flipped}).solve()


def test_a_quantile_network_is_certified_at_its_solution():
    certificate = known(**LEARNED, **RISKY).solve().verification.certificates[0]
    assert certificate.certified
    assert certificate.violation_rate > 0.04


@pytest.mark.parametrize("options", [{}, {"calibration": "rho", "simulator": Ridge()}])
def test_a_quantile_network_from_history_alone(options):
    problem = metered(
        known().simulate_meters(3000, noise=0.002),
        **RISKY,
        **{f"feeder.learned.training.{k}": v for k, v in options.items()},
    )
    judged = known(**RISKY).verify(problem.solve().schedule)
    assert judged.certificates[0].violation_rate < 0.1
    assert judged.max_loading > 0.7
