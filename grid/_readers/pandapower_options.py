"""The options that pandapower's own power flow would use on a network, with those that are saved in it."""

from __future__ import annotations

from typing import Any

from pandapower.auxiliary import _init_runpp_options

from flexwright.dsl._base.errors import InputError, listing

# These shape the electrical model, and are runpp's defaults.
_MODEL = {
    "calculate_voltage_angles": True,
    "consider_line_temperature": False,
    "enforce_p_lims": False,
    "enforce_q_lims": False,
    "neglect_open_switch_branches": False,
    "switch_rx_ratio": 2,
    "trafo3w_losses": "hv",
    "trafo_model": "t",
    "voltage_depend_loads": True,
}
# These only say how to solve it.
_METHOD = {
    "algorithm": "nr",
    "check_connectivity": False,  # the assembly names what is cut off
    "init": "flat",
    "lightsim2grid": False,
    "max_iteration": "auto",
    "numba": False,
    "tolerance_mva": 1e-8,
}
_WITHOUT_EFFECT = {"init_results", "init_va_degree", "init_vm_pu", "permc_spec", "recycle", "use_umfpack", "v_debug"}
_OTHER_EQUATIONS = ("distributed_slack", "tdpf")
_AS_HERE = {"ac": True, "mode": "pf", "run_control": False, "trafo_loading": "current"}


def saved_options(net: Any) -> dict[str, Any]:
    return dict(net.get("user_pf_options") or {})


def set_options(net: Any) -> None:
    """Prepare `net` for pandapower's converter."""
    saved = saved_options(net)
    for name in _OTHER_EQUATIONS:
        if saved.get(name):
            raise InputError(
                f"the network's user_pf_options ask for {name}, which is not supported. "
                f"Turn it off with set_user_pf_options(net, {name}=False)."
            )
    options: dict[str, Any] = _METHOD | {name: saved.get(name, default) for name, default in _MODEL.items()}
    if options["calculate_voltage_angles"] == "auto":  # runpp takes any saved text as true
        options["calculate_voltage_angles"] = True
    _init_runpp_options(net, trafo_loading="current", **options)


def notes_on_options(net: Any) -> list[str]:
    saved, notes = saved_options(net), []
    known = {*_MODEL, *_METHOD, *_WITHOUT_EFFECT, *_OTHER_EQUATIONS}
    if unused := [
        f"{name}={value}" for name, value in saved.items() if name not in known and value != _AS_HERE.get(name)
    ]:
        notes.append(
            f"These user_pf_options are not used: {listing(unused)}. The power flow is AC, and ratings limit currents."
        )
    if saved.get("enforce_q_lims") and net.gen.in_service.any():
        notes.append(
            "enforce_q_lims acts on static generators only: the others hold their voltage, and a breach of their "
            "reactive limits is reported. Make a generator that is at its limit a static one."
        )
    return notes
