"""What pandapower's tables say only indirectly: circuits, motors' powers, switches' currents."""

import numpy as np
import pandapower as pp
import pandas as pd

SWITCHED_TABLES = {"l": "line", "t": "trafo", "t3": "trafo3w"}
_SIDES = {"trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}
# 0.4 milliohm at 20 kV. With much less, rounding errors keep `runpp` from converging.
_CONTACT_OHM_PER_KV2 = 1e-6


def circuits(net: pp.pandapowerNet, table: str, index: int) -> int:
    """How many lines or transformers a row stands for."""
    return int(net[table].at[index, "parallel"]) if "parallel" in net[table] else 1


def motor_powers(net: pp.pandapowerNet) -> pd.DataFrame:
    """Each motor's `p_mw` and `q_mvar`, before its scaling."""
    motor = net.motor
    p_mw = (motor.pn_mech_mw * motor.loading_percent / motor.efficiency_percent).astype(float)
    q_mvar = p_mw.abs() * np.tan(np.arccos(motor.cos_phi.astype(float)))
    return pd.DataFrame({"p_mw": p_mw, "q_mvar": q_mvar})


def rated_switches(net: pp.pandapowerNet) -> pd.DataFrame:
    if "in_ka" not in net.switch:
        return net.switch.assign(in_ka=np.nan)[:0]
    return net.switch[net.switch.in_ka.astype(float) > 0]


def give_couplers_an_impedance(net: pp.pandapowerNet) -> None:
    """pandapower fuses the buses of an ideal switch, and then has no current for its rating."""
    rated = rated_switches(net)
    ideal = rated[(rated.et == "b") & ~(rated.z_ohm > 0)]
    if len(ideal):
        net.switch["z_ohm"] = net.switch.z_ohm.astype(float)
        vn_kv = net.bus.vn_kv[ideal.bus].to_numpy(float)
        net.switch.loc[ideal.index, "z_ohm"] = _CONTACT_OHM_PER_KV2 * vn_kv**2


def winding_at(net: pp.pandapowerNet, table: str, index: int, bus: int) -> int:
    """The number of a transformer's winding at this bus, from the high voltage down."""
    return [net[table].at[index, f"{side}_bus"] for side in _SIDES[table]].index(bus)


def switch_loadings(net: pp.pandapowerNet) -> np.ndarray:
    """Of the rated switches, in percent. pandapower leaves out those at three windings."""
    rated = rated_switches(net)
    if rated.empty:
        return np.zeros(0)
    current_ka = net.res_switch.i_ka[rated.index].astype(float)
    for switch in rated[(rated.et == "t3") & rated.closed].itertuples():
        side = _SIDES["trafo3w"][winding_at(net, "trafo3w", switch.element, switch.bus)]
        current_ka[switch.Index] = net.res_trafo3w.at[switch.element, f"i_{side}_ka"]
    return (100 * current_ka / rated.in_ka).to_numpy(float)
