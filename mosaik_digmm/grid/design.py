"""Design cases: fixed states of load and generation that a connection must also pass."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd

from mosaik_digmm.errors import InputError
from mosaik_digmm.grid.cases import Cases
from mosaik_digmm.grid.control import DesignCase
from mosaik_digmm.grid.elements import motor_powers
from mosaik_digmm.grid.model import GridModel
from mosaik_digmm.grid.profiles import FLEET_KINDS, sgens_of_kind, without_profiles

_PART_LOADS = 9  # along cos phi(P), with both its ends
_SIMBENCH = {
    "pload": "load",
    "qload": "load_q",
    "RES_p": "generation",
    "Wind_p": "wind",
    "PV_p": "solar",
    "Slack_vm": "slack_vm_pu",
}


def own_design_cases(net: pp.pandapowerNet) -> dict[str, DesignCase]:
    """SimBench's `loadcases`, which leave the power of net.gen as it is."""
    table = net.get("loadcases")
    if not isinstance(table, pd.DataFrame) or table.empty:
        return {}
    if lacking := [column for column in _SIMBENCH if column not in table]:
        raise InputError(
            f"net.loadcases has no column {lacking[0]}. Add it, or give grid.design_cases."
        )
    rows = table[list(_SIMBENCH)].rename(columns=_SIMBENCH).to_dict("index")
    return {str(name): DesignCase(**row, conventional=1) for name, row in rows.items()}


def in_design_case(
    grid: GridModel, rating_mw: np.ndarray, case: DesignCase
) -> tuple[GridModel, Cases]:
    """The feeder in that state, and the case of its sites at their shares of `rating_mw`.

    Under cos phi(P), further cases have those sites at part load.
    """
    feeder = grid.feeder
    net, factors = without_profiles(feeder.net), case.factors()
    _scale(net, factors)
    if case.slack_vm_pu:
        net.ext_grid["vm_pu"] = case.slack_vm_pu
        net.gen.loc[net.gen.slack, "vm_pu"] = case.slack_vm_pu
    fixed = GridModel(replace(feeder, net=net, profiles=None, own_profiles="none", follow_fleet=()))
    fixed.is_new, fixed.flow.stops_near_collapse = grid.is_new, True
    shares = np.array([factors[kind] for kind in feeder._site_kinds])
    levels = np.minimum(np.vstack([shares, part_loads(grid)]), shares)
    infeed_mw = np.where(grid.is_generator, 1, -1) * np.unique(levels, axis=0) * rating_mw
    return fixed, fixed.cases(infeed_mw, rating_mw, 1.0, np.zeros(0))


def part_loads(grid: GridModel) -> np.ndarray:
    """Shares (level, site) of the rating along cos phi(P); infinite for a site without it.

    Such a site absorbs less reactive power at part load, and may then raise the voltage most.
    """
    control = grid.feeder.control
    is_sloped = np.array([control.mode(site) == "cos_phi_p" for site in grid.feeder.buses])
    is_sloped &= grid.is_generator
    if not is_sloped.any():
        return np.empty((0, len(is_sloped)))
    start_pu, end_pu = control.p_points_pu
    levels = np.linspace(start_pu, end_pu, _PART_LOADS)
    return np.where(is_sloped, levels[:, None], np.inf)


def _scale(net: pp.pandapowerNet, factors: Mapping[str, float]) -> None:
    for table in ("load", "asymmetric_load"):
        for pattern, name in ((r"^p(_[abc])?_mw$", "load"), (r"^q(_[abc])?_mvar$", "load_q")):
            net[table][net[table].filter(regex=pattern).columns] *= factors[name]
    _scale_motors(net, factors["load"], factors["load_q"])
    net.asymmetric_sgen["scaling"] *= factors["generation"]
    by_sgen = pd.Series(factors["generation"], net.sgen.index)
    for kind in FLEET_KINDS:
        by_sgen[sgens_of_kind(net, kind)] = factors[kind]
    net.sgen["p_mw"] *= by_sgen
    net.sgen["q_mvar"] *= by_sgen
    net.gen["p_mw"] *= factors["conventional"]


def _scale_motors(net: pp.pandapowerNet, p_factor: float, q_factor: float) -> None:
    """A motor's Q follows its P, so a ward of constant power takes its place."""
    powers = motor_powers(net).mul(net.motor.scaling, axis=0)
    for index in net.motor.index[net.motor.in_service.astype(bool)]:
        p_mw, q_mvar = powers.loc[index]
        pp.create_ward(net, net.motor.bus[index], p_factor * p_mw, q_factor * q_mvar, 0.0, 0.0)
    net.motor["in_service"] = False
