"""Problems on which a solver's tolerances alone would give a false optimum."""

import itertools
import shutil
import signal

import numpy as np
import pytest

import flexwright as fw


@pytest.mark.parametrize("backend", ["highs", "pulp"])
@pytest.mark.parametrize("big_m", [1e5, 1e7])
def test_a_large_m_that_cancels_excuses_no_breach(backend, big_m):
    lengths, releases = [13, 16, 1], [16, 9, 10]
    problem = fw.Problem()
    start, is_later = problem.variable("t", lower=releases), problem.variable("z", 3, lower=0, upper=1, integer=True)
    for pair, (i, j) in enumerate(itertools.combinations(range(3), 2)):
        problem.require(f"before{pair}", start[i] + lengths[i] <= start[j] + big_m * is_later[pair])
        problem.require(f"after{pair}", start[j] + lengths[j] <= start[i] + big_m * (1 - is_later[pair]))
    problem.minimize((start + lengths).sum())

    def total(order):
        return sum(itertools.accumulate(order, lambda end, job: max(end, releases[job]) + lengths[job], initial=0))

    assert problem.solve(backend).objective == pytest.approx(min(map(total, itertools.permutations(range(3)))))


@pytest.mark.parametrize("backend", ["pulp", "pyomo"])
def test_a_fixed_charge_behind_a_large_m_is_found_by_cbc(backend):
    problem = fw.Problem()
    made, bought = problem.variable("made", lower=0), problem.variable("bought", lower=0)
    is_open = problem.variable("open", lower=0, upper=1, integer=True)
    problem.require("plant", made <= 1e7 * is_open)
    problem.require("demand", made + bought >= 1)
    problem.minimize(8 * is_open + made + 20 * bought)
    assert problem.solve(backend, solver="cbc").objective == pytest.approx(9)


@pytest.mark.parametrize(("integer", "apart"), [(True, 60), (False, 0.25)])
def test_a_difference_of_timestamps_keeps_its_digits(integer, apart):
    problem = fw.Problem()
    moments = problem.variable("x", 2, lower=0, upper=2e9, integer=integer)
    problem.require("first", moments[0] >= 1_700_000_001)
    problem.require("apart", moments[1] >= moments[0] + apart)
    problem.minimize(moments[1] - moments[0])
    assert problem.solve("pulp").objective == pytest.approx(apart)


@pytest.mark.skipif(not shutil.which("glpsol"), reason="needs GLPK")
def test_a_penalty_does_not_blind_glpk():
    weights, values = np.random.default_rng(11).integers(5, 40, (2, 8))
    problem = fw.Problem()
    taken, slack = problem.variable("x", 8, lower=0, upper=1, integer=True), problem.variable("s", lower=0)
    problem.require("room", weights @ taken <= weights.sum() // 2 + slack)
    problem.maximize(values @ taken - 1e11 * slack)
    choices = np.array(list(itertools.product([0, 1], repeat=8)))
    best = (choices @ values)[choices @ weights <= weights.sum() // 2].max()
    assert problem.solve("pulp", solver="glpk").objective == pytest.approx(best)


def test_scip_has_no_optimum_where_a_cone_has_no_end():
    pytest.importorskip("pyscipopt")
    problem = fw.Problem()
    x = problem.variable("x", 3)
    problem.minimize(fw.norm(x) - 0.6 * x.sum())
    assert problem.solve("scip").status == "unbounded"
    problem = fw.Problem()
    x = problem.variable("x")
    problem.require("parabola", x**2 <= problem.variable("y"))
    problem.maximize(x)
    assert problem.solve("scip", time_limit_s=2).bound is None


def test_generous_bounds_leave_a_small_lp_proven():
    problem = fw.Problem()
    x = problem.variable("x", 2, lower=0, upper=1e10)
    problem.require("needs", x @ [[1, 3], [2, 1]] >= [3, 4])
    problem.minimize(x @ [2, 3])
    result = problem.solve()
    assert (result.status, result.objective) == ("optimal", pytest.approx(5))


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer's signal")
@pytest.mark.parametrize("backend", ["highs", "pulp"])
def test_the_users_own_exception_comes_through(backend):
    def give_up(*_):
        raise TimeoutError("mine")

    weights = np.random.default_rng(1).integers(0, 100, (6, 50))
    problem = fw.Problem()
    x = problem.variable("x", 50, lower=0, upper=1, integer=True)
    problem.minimize(abs(weights @ x - weights.sum(1) // 2).sum())
    earlier = signal.signal(signal.SIGALRM, give_up)
    try:
        signal.setitimer(signal.ITIMER_REAL, 0.5)
        with pytest.raises(TimeoutError, match="mine"):
            problem.solve(backend, time_limit_s=20)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, earlier)


@pytest.mark.parametrize("backend", ["highs", "clarabel"])
@pytest.mark.parametrize(("size", "residue"), [(4, 1e-30), (4, 0.1 + 0.2 - 0.3), (4, 1e-11), (4e3, 1e-7), (4e6, 1e-5)])
def test_a_constant_that_is_only_rounding_sets_no_scale(backend, size, residue):
    problem, fixed = fw.Problem(), np.array([residue, size / 4, residue, size / 3])
    flow, level = (problem.variable(name, 4, lower=0, upper=size) for name in ("flow", "level"))
    bought = problem.variable("bought", 4, lower=0)
    problem.require("store", level == level.shift(0) + flow)
    problem.require("full", level[-1] >= size)
    problem.require("balance", bought >= flow + fixed)
    problem.minimize((prices := np.array([0.3, 0.2, 0.1, 0.4])) @ bought)
    assert problem.solve(backend=backend).objective == pytest.approx(prices @ fixed + 0.1 * size, rel=1e-5)


def test_a_step_with_no_load_is_as_good_as_any():
    tariff = fw.Tariff(buy_per_kwh=[0.3, 0.2, 0.1, 0.4])
    problem = fw.Problem(fw.Horizon(steps=4, step="1h"), tariff=tariff, feeder=fw.Feeder("ieee33", load_scale=0))
    problem.add("home", fw.Load(bus=18, p_kw=[0, 1, 0, 1.5]))
    problem.add("store", fw.Battery(bus=18, capacity_kwh=4, max_charge_kw=4, max_discharge_kw=0, final_kwh=4))
    assert problem.solve().objective == pytest.approx(0.2 + 0.4 + 0.6, rel=1e-3)
