"""Problems and results can be copied, and those of the first release's plain devices sent to another process."""

import copy
import pickle

import pytest

import flexwright as fw

DEVICES = {
    "generator": fw.Generator(bus=18, p_kw=(0, 50)),
    "renewable": fw.Renewable(bus=18, forecast_kw=20),
    "ensemble": fw.Ensemble(bus=18, levels=[0, 1], transitions=[[0.5, 0.5], [0.5, 0.5]], nominal_kw=4),
}


def on_a_feeder(device):
    feeder = fw.Feeder("ieee33", load_scale=0.3, voltage_pu=(0.9, 1.1))
    problem = fw.Problem(fw.Horizon(steps=3, step="1h"), feeder=feeder, tariff=fw.Tariff(buy_per_kwh=[1, 2, 3]))
    return problem, problem.add("unit", device)


@pytest.mark.parametrize("kind", DEVICES)
def test_a_solved_problem_and_its_result_pickle(kind):
    problem, _ = on_a_feeder(DEVICES[kind])
    result = problem.solve()
    other_problem, other_result = pickle.loads(pickle.dumps((problem, result)))
    assert other_result.schedule.equals(result.schedule)
    assert other_problem.solve().objective == pytest.approx(result.objective)


def test_a_copy_goes_its_own_way():
    problem, unit = on_a_feeder(fw.Battery(bus=18, capacity_kwh=5, max_kw=2))
    problem.solve()
    other, other_unit = copy.deepcopy((problem, unit))
    other.update({"unit.max_kw": 1})
    assert other.solve().value(other_unit.p_kw) == pytest.approx([1, 0, -1], abs=1e-2)
    assert problem.solve().value(unit.p_kw) == pytest.approx([2, 0, -2], abs=1e-2)
