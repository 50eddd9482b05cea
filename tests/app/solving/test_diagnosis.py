import numpy as np
import pytest
from support import quantity, write

import flexwright as fw

COLD_ROOM = """
format: 1
horizon: {steps: 4, step: 1h}
tariff: {buy_per_kwh: 0.1}
devices:
  spare: {type: battery, capacity_kwh: 5, max_kw: 5}
  room:
    {type: building, mode: heating, capacity_kwh_per_c: 3, resistance_c_per_kw: 1000000, cop: 3, max_kw: 1,
     initial_c: 18, outdoor_c: 18,
     comfort_c: [21, 24]}
"""
FEEDER = "format: 1\nhorizon: {steps: 3, step: 1h}\nfeeder:\n  source: ieee33\n"


def why(spec, **overrides):
    result = fw.load(write("spec.yaml", spec), overrides).solve()
    assert result.status == "infeasible"
    return "\n".join(result.notes)


def test_a_room_that_cannot_warm_in_time():
    notes = why(COLD_ROOM)
    assert "room.comfort (spec.yaml:9) cannot be met" in notes
    assert "room.comfort[step 0] is at best 19 °C, 2 °C below its limit of 21 °C" in notes


def test_soft_comfort_gives_a_recovery_plan():
    result = fw.load(write("spec.yaml", COLD_ROOM), {"devices.room.discomfort_per_c_h": 10}).solve()
    np.testing.assert_allclose(quantity(result, "room", "comfort_breach_c")[:, 0], [2, 1, 0, 0], atol=1e-4)
    assert result.costs["room"] == pytest.approx(30, abs=1e-3)
    assert "room leaves its comfort band in 2 of 4 steps, by 3 °C·h in all; at worst by 2 °C in step 0." in result.notes


def test_a_battery_that_cannot_fill():
    cell = {"type": "battery", "capacity_kwh": 10, "max_kw": 0.5, "initial_kwh": 3, "final_kwh": 10}
    assert "needs 7 kWh and can take 2 kWh in the horizon" in why(COLD_ROOM, devices={"cell": cell})


def test_the_fixed_load_alone_breaks_the_floor():
    notes = why(FEEDER + "  load_scale: [0.3, 0.84, 0.3]\n  voltage_pu: [0.95, 1.05]")
    assert "feeder.voltage[step 1, bus 18] is at best 0.9280 pu, below the floor of 0.95 pu" in notes
    assert "the fixed load alone gives 0.9280 pu" in notes


def test_a_rating_clashes_with_one_comfort_band():
    hall = (
        "{type: building, capacity_kwh_per_c: 10, resistance_c_per_kw: 0.1, cop: 1, max_kw: 500, "
        "initial_c: 25, outdoor_c: 35"
    )
    devices = (
        f"devices:\n  easy: {hall}, bus: 2, comfort_c: [20, 40]}}\n  hard: {hall}, bus: 3, comfort_c: [20, 25]}}\n"
    )
    notes = why(FEEDER + "  load_scale: 0\n  voltage_pu: [0.9, 1.1]\n  max_current_ka: 0.004\n" + devices)
    assert "These cannot hold together: hard.comfort (spec.yaml:10); feeder.current (spec.yaml:7)." in notes
    assert "% over its rating" in notes
    assert "°C above its limit" in notes
    assert "easy" not in notes


def test_the_users_own_constraints_and_a_second_clash():
    notes = why(
        "format: 1\nvariables: {x: {}, y: {upper: 1}}\nconstraints:\n  a: x >= 5\n  free: x + y <= 99\n  b: "
        "x <= 2\n  c: y >= 4"
    )
    assert "a (spec.yaml:4); b (spec.yaml:6)" in notes
    assert "a is at best 3 too low" in notes
    assert "Other constraints clash too" in notes


def test_a_risk_that_leaves_no_room():
    spec = (
        "format: 1\nvariables: {x: {upper: 1.1}}\n"
        "random: {w: {mean: 0, cov: 1}}\nconstraints: {cover: {require: x >= w, epsilon: 0.05}}"
    )
    assert "With epsilon at 0.15" in why(spec)
