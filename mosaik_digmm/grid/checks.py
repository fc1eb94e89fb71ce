"""Refusals and warnings for a network on which `runpp` fails obscurely, or misleads."""

import warnings
from collections.abc import Callable
from typing import Any

import pandapower as pp
import pandas as pd

from mosaik_digmm.errors import DigmmWarning, InputError

# pandapower sums these cumulatively, so one NaN spoils the flow even if it is out of service.
_POWER_COLUMNS = dict.fromkeys(("load", "sgen", "storage"), ("p_mw", "q_mvar", "scaling"))
_BUS_COLUMNS = {
    **dict.fromkeys((*_POWER_COLUMNS, "asymmetric_load", "gen", "ext_grid"), ("bus",)),
    "line": ("from_bus", "to_bus"),
    "trafo": ("hv_bus", "lv_bus"),
    "trafo3w": ("hv_bus", "mv_bus", "lv_bus"),
}


def require_network(net: Any, origin: str) -> pp.pandapowerNet:
    if not isinstance(net, pp.pandapowerNet) or net.bus.empty:
        raise InputError(f"{origin} gives no pandapower network with buses. Choose another.")
    return net


def check_network(net: pp.pandapowerNet) -> None:
    """Refuse what would give no or wrong results, and warn of what the results leave out."""
    for table in ("bus", "line", "trafo", "trafo3w"):  # pandapower uses these as masks
        if len(net[table]) and not pd.api.types.is_bool_dtype(net[table].in_service):
            raise InputError(
                f"net.{table}.in_service is not boolean. Convert it with astype(bool)."
            )
    for table in ("bus", *_BUS_COLUMNS):
        elements = net[table]
        _refuse(net, table, elements.index.duplicated(), "shares its index. Give each its own.")
        for column in _BUS_COLUMNS.get(table, ()):
            unknown = ~elements[column].isin(net.bus.index)
            _refuse(net, table, unknown, f"has a {column} that is not in net.bus. Correct it.")
        for column in _POWER_COLUMNS.get(table, ()):
            _refuse(net, table, elements[column].isna(), f"has no {column}. Give it a number.")
    rated_ka = net.line.max_i_ka * net.line.df * net.line.parallel
    _refuse(net, "line", rated_ka <= 0, "has no capacity. Give max_i_ka, df and parallel above 0.")

    options = net.get("user_pf_options", {})
    for option, usual in (("ac", True), ("only_v_results", False)):
        if bool(options.get(option, usual)) != usual:
            raise InputError(
                f"net.user_pf_options has {option}={options[option]}, but both voltages and "
                "loadings are needed. Remove that option."
            )
    if unrated := name_rows(net, "line", rated_ka.isna() & net.line.in_service):
        warn_of_network(
            f"{unrated} has no rating, so it is never overloaded. Give its max_i_ka and df."
        )


def converges(net: pp.pandapowerNet, solve: Callable[[pp.pandapowerNet], object]) -> bool:
    """Run a power flow. Any failure but divergence lies in the network, and is refused."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)
            solve(net)
    except pp.LoadflowNotConverged:
        return False
    except (FloatingPointError, NotImplementedError, UserWarning, ValueError) as error:
        if isinstance(error, FloatingPointError):
            reactance = net.line.x_ohm_per_km * net.line.length_km
            _refuse(
                net,
                "line",
                ~(reactance.abs() > 0) & net.line.in_service,
                "has no reactance. Give its length_km and x_ohm_per_km, or make it a switch.",
            )
        raise InputError(
            f"pandapower cannot solve the network ({error}). Check it with pandapower.diagnostic."
        ) from None
    return True


def name_rows(net: pp.pandapowerNet, table: str, chosen: Any) -> str:
    """Name the rows that a mask chooses, as in "net.line 4 (and 2 more)"; "" if there are none."""
    if not chosen.any():
        return ""
    first, *more = net[table].index[chosen.astype(bool)]
    return f"net.{table} {first}" + (f" (and {len(more)} more)" if more else "")


def _refuse(net: pp.pandapowerNet, table: str, chosen: Any, problem: str) -> None:
    if rows := name_rows(net, table, chosen):
        raise InputError(f"{rows} {problem}")


def warn_of_network(message: str) -> None:
    # One place of origin, so that a network that is checked twice is reported once.
    warnings.warn(message, DigmmWarning, stacklevel=1)
