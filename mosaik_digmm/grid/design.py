"""Design cases: fixed states of load and generation that a connection must also pass."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd

from mosaik_digmm.errors import InputError
from mosaik_digmm.grid.cases import Cases
from mosaik_digmm.grid.control import DesignCase
from mosaik_digmm.grid.model import GridModel
from mosaik_digmm.grid.profiles import FLEET_KINDS, sgens_of_kind, without_profiles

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
    """The feeder in that state, and the one case of its sites at their shares of `rating_mw`."""
    feeder = grid.feeder
    net, factors = without_profiles(feeder.net), case.factors()
    _scale(net, factors)
    if case.slack_vm_pu:
        net.ext_grid["vm_pu"] = case.slack_vm_pu
        net.gen.loc[net.gen.slack, "vm_pu"] = case.slack_vm_pu
    fixed = GridModel(replace(feeder, net=net, profiles=None, own_profiles="none", follow_fleet=()))
    fixed.is_new, fixed.flow.stops_near_collapse = grid.is_new, True
    shares = np.array([factors[kind] for kind in feeder._site_kinds])
    infeed_mw = np.where(grid.is_generator, 1, -1) * shares * rating_mw
    return fixed, fixed.cases(infeed_mw[None], rating_mw, 1.0, np.zeros(0))


def _scale(net: pp.pandapowerNet, factors: Mapping[str, float]) -> None:
    for table in ("load", "asymmetric_load"):
        for pattern, name in ((r"^p(_[abc])?_mw$", "load"), (r"^q(_[abc])?_mvar$", "load_q")):
            net[table][net[table].filter(regex=pattern).columns] *= factors[name]
    by_sgen = pd.Series(factors["generation"], net.sgen.index)
    for kind in FLEET_KINDS:
        by_sgen[sgens_of_kind(net, kind)] = factors[kind]
    net.sgen["p_mw"] *= by_sgen
    net.sgen["q_mvar"] *= by_sgen
    net.gen["p_mw"] *= factors["conventional"]
