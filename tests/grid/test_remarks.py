import numpy as np
import pandapower as pp
import pytest

import flexwright as fw


def line(**limits):
    """0.1 pu of resistance and reactance on 1 MVA, to a load of 500 kW."""
    net = pp.create_empty_network()
    pp.create_ext_grid(net, pp.create_bus(net, 10, name="a"))
    pp.create_line_from_parameters(net, 0, pp.create_bus(net, 10, name="b", **limits), 1, 10, 10, 0, 1)
    pp.create_load(net, 1, 0.5)
    return net


def told(net, kvar=0, **feeder):
    """The notes of a solve, which verifying its schedule must repeat."""
    problem = fw.Problem(
        fw.Horizon(steps=3, step="1h"),
        feeder=fw.Feeder(net, model="none", load_scale=[0.2, 1, 0.9], **feeder),
        tariff=fw.Tariff(buy_per_kwh=1),
    )
    problem.add("unit", fw.Generator(bus="b", p_kw=(0, 0), q_kvar=(kvar, kvar)))
    result = problem.solve()
    result.save("out")
    notes = [note for note in result.notes if "source" in note]
    assert problem.verify("out/schedule.csv").summary == " ".join([result.verification.summary, *notes])
    return " ".join(notes)


@pytest.mark.parametrize("band", [None, (0.9, 1.1)])
def test_a_breach_of_the_sources_voltage_limits_is_told(band):
    voltage_pu = np.sqrt(0.45 + np.sqrt(0.45**2 - 0.02 * 0.5**2))
    note = told(line(min_vm_pu=0.96), voltage_pu=band)
    assert f"bus b is {0.96 - voltage_pu:.2g} pu below its floor of 0.96 pu in step 1" in note
    assert "voltage_pu: source" in note


@pytest.mark.parametrize(("floor_pu", "band"), [(0.9, None), (0.96, "source"), (0.96, (0.97, 1.1))])
def test_limits_that_hold_or_were_asked_for_need_no_remark(floor_pu, band):
    assert not told(line(min_vm_pu=floor_pu), voltage_pu=band)


def test_a_generator_past_its_reactive_limits_is_told():
    pp.create_gen(net := line(), 1, 0, 1.0, min_q_mvar=-0.3, max_q_mvar=0.3, controllable=False)
    pp.runpp(net, numba=False)
    needed_kvar = 1000 * net.res_gen.q_mvar[0]
    assert f"bus b is {needed_kvar - 300:.2f} kvar above its limit of 300.00 kvar in step 1" in told(net)
    assert not told(net, kvar=needed_kvar - 299)  # a device at its bus relieves it


def test_a_substation_past_its_reactive_limits_is_told():
    (net := line()).ext_grid["min_q_mvar"] = -0.1
    assert "below its limit of -100.00 kvar in step 0" in told(net, kvar=200)
