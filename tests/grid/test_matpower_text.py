import numpy as np
import pytest
from support import write

import flexwright as fw
from flexwright.grid._powerflow import power_flow
from flexwright.grid._readers.matlab import read_fields
from flexwright.grid._readers.source import read_network

CASE = """function mpc = tiny
mpc.baseMVA = 50/3;
mpc.bus = [
    1 3 0 0 0 0 1 1 0 12/sqrt(3) 1 1 1
    2 1 1 0 0 0 1 1 0 12/sqrt(3) 1 1.05 0.95;
];
mpc.gen = [1 0 0 50/3 -50/3 1 100 1 10 0];
mpc.branch = [1 2 0 0.1 0 0 0 0 0 0 1 -360 360];
mpc.bus_name = {'50% [a]; it''s'; 'b}'};
"""


def case(more):
    return read_network(write("case.m", CASE + more))


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("[1 -2, 3 - 4 5-6 +7]", [[1, -2, -1, -1, 7]]),
        ("[12 / sqrt( 4 ) -2^2; 2^-1 (1 + 2)*3]", [[6, -4], [0.5, 9]]),
        ("[1 ... it's; continued\n 2]", [[1, 2]]),
        ("[1 2] .* [3 4] ./ [2 1] - 1", [[0.5, 7]]),
        ("[1 2\n%{\n3 4\n %{\n%}\n5 6\n%}\n7 8]", [[1, 2], [7, 8]]),
        ("1 %{\n", [[1]]),
    ],
)
def test_formulas_mean_what_they_do_in_matlab(formula, value):
    assert read_fields(f"mpc.a = {formula};", ["a"], "case.m")["a"].tolist() == value


def test_statements_act_in_their_order():
    network = case(
        "pf = 0.85;\nmpc.bus(:, QD) = mpc.bus(:, PD) * sin(acos(pf));\nmpc.bus(:, PD) = mpc.bus(:, PD) * pf;"
    )
    assert network.load_kva[1] == pytest.approx(850 + 1000j * np.sqrt(1 - 0.85**2))
    assert network.vn_kv == pytest.approx(12 / np.sqrt(3))
    assert network.voltage_limits_pu[:, 1].tolist() == [0.95, 1.05]
    assert not network.notes
    assert case("old = mpc.bus; mpc.bus(2, PD) = 7; mpc.bus = old;").load_kva[1] == 1000
    assert case("%{\nmpc.bus(2, PD) = 7;\n%}").load_kva[1] == 1000


def test_a_phase_shifter_between_held_voltages_matches_the_closed_form():
    network = case(
        "mpc.gen = [1 0 0 9 -9 1 100 1; 2 0.25 7 9 -9 1.02 100 1];\n"
        "mpc.bus(2, BUS_TYPE) = PV; mpc.bus(1, VA) = 5; mpc.branch(1, SHIFT) = 30;"
    )
    angle = np.radians(5 - 30) - np.arcsin(0.75 / (50 / 3) * 0.1 / 1.02)
    flows = power_flow(network, network.generation_kva - network.load_kva)
    assert flows.phasor_pu[1] == pytest.approx(1.02 * np.exp(1j * angle))
    assert network.held_kvar[:, 1].tolist() == [-9000, 9000]


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("if 0\nmpc.bus(2, PD) = 7;\nend", "is not run: if 0"),
        ("function mpc = other\nmpc.baseMVA = 1;", "is not run: function"),
        ("mpc.bus(0, PD) = 7;", "from 1 to 2"),
        ("mpc.bus(:, PD) = mpc.bus(:, PD) * mpc.bus(:, PD);", "matrix algebra"),
        ("mpc.bus(:, [PD QD]) = [1 2];", "differ in size"),
        ("mpc.baseMVA = 2^3^2;", "power in an exponent"),
        ("mpc.baseMVA = sqrt(-1);", "is not run"),
        ("mpc.baseMVA = base;", "base is unknown"),
        ("mpc.gen = [1 2; 3];", "row 2 has 1 values"),
        ("%{\n", "never ends"),
        ("mpc.dcline = [1 2 1];", "DC lines"),
        ("mpc.bus(:, BASE_KV) = 0;", "no nominal voltages"),
        ("mpc.bus(2, BUS_TYPE) = PV; mpc.gen(1, GEN_BUS) = 2;", "bus 1 has no generator"),
    ],
)
def test_what_is_not_understood_is_refused(more, message):
    with pytest.raises(fw.InputError, match=message):
        case(more)


@pytest.mark.parametrize(
    ("more", "note"), [("mpc.gencost = [2 0 0 2 20 0];", "mpc.gencost"), ("mpc.branch(1, ANGMAX) = 30;", "angle")]
)
def test_what_is_left_out_is_noted(more, note):
    (found,) = case(more).notes
    assert note in found
