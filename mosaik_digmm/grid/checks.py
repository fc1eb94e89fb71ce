"""Refusals and warnings for a network on which `runpp` fails obscurely, or misleads."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import pandapower as pp
import pandas as pd

from mosaik_digmm.errors import DigmmWarning, InputError, suggest
from mosaik_digmm.grid.understood import OPTIONS, TABLES, Table, Use, options_with

# pandapower sums these cumulatively, so one NaN spoils the flow even if it is out of service.
_SUMMED = (
    "load",
    "sgen",
    "storage",
    "motor",
    "asymmetric_load",
    "asymmetric_sgen",
    "ward",
    "xward",
)
_SWITCHED = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}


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
    _check_options(net.get("user_pf_options", {}))
    _refuse_what_is_not_understood(net)
    for table, understood in TABLES.items():
        if understood.needed and len(net.get(table, ())):
            _check_rows(net, table, understood.needed.split())
    _check_switches(net)
    _check_optional_columns(net)
    rated_ka = net.line.max_i_ka * net.line.df * net.line.parallel
    _refuse(net, "line", rated_ka <= 0, "has no capacity. Give max_i_ka, df and parallel above 0.")
    if unrated := name_rows(net, "line", rated_ka.isna() & net.line.in_service):
        warn_of_network(
            f"{unrated} has no rating, so it is never overloaded. Give its max_i_ka and df."
        )


def _check_options(options: dict[str, Any]) -> None:
    for name in options:
        if name not in OPTIONS:
            raise InputError(
                f"net.user_pf_options has '{name}', which the studies do not understand. Remove "
                f"it. {suggest(name, OPTIONS)}"
            )
    if refused := options_with(Use.REFUSED, options):
        name, value = refused.popitem()
        raise InputError(
            f"net.user_pf_options has {name}={value}, but the voltages and loadings of an AC "
            "power flow are needed. Remove that option."
        )


@functools.cache
def _pandapowers_columns() -> dict[str, set[str]]:
    """By table. Any others are the user's own, which no power flow reads."""
    return {
        table: set(elements.columns)
        for table, elements in pp.create_empty_network().items()
        if isinstance(elements, pd.DataFrame) and not table.startswith(("res_", "_"))
    }


def _refuse_what_is_not_understood(net: pp.pandapowerNet) -> None:
    for table, columns in _pandapowers_columns().items():
        understood = TABLES.get(table, Table(Use.REFUSED))
        if understood.use is Use.UNUSED or not len(net.get(table, ())):
            continue
        running = in_service(net[table])
        if understood.use is Use.REFUSED:
            problem = "is an element that the studies do not understand. Take it out of service."
            _refuse(net, table, running, problem)
        for column in sorted(columns.intersection(net[table]) - understood.columns):
            problem = f"has {column}, which the studies do not understand. Clear that column."
            _refuse(net, table, running & _is_set(net[table][column]), problem)
    for kind in ("z", "i"):
        old, new = f"const_{kind}_percent", [f"const_{kind}_{part}_percent" for part in "pq"]
        if old in net.load:
            is_lost = _is_set(net.load[old]) & ~_is_set(net.load[new[0]])
            problem = f"has {old}, which pandapower no longer reads. Give {' and '.join(new)}."
            _refuse(net, "load", is_lost & in_service(net.load), problem)


def _is_set(values: pd.Series) -> pd.Series:
    return values.notna() & ~values.isin([0, ""])


def _check_rows(net: pp.pandapowerNet, table: str, needed: list[str]) -> None:
    elements = net[table].reindex(columns=needed)
    _refuse(net, table, elements.index.duplicated(), "shares its index. Give each its own.")
    if "in_service" in net[table]:
        _refuse(net, table, net[table].in_service.isna(), "has no in_service. Give True or False.")
    counts = in_service(net[table]) | (table in _SUMMED)
    for column in needed:
        if "bus" in column.split("_"):
            buses = "bus_dc" if "_dc" in column else "bus"
            unknown = ~elements[column].isin(net[buses].index)
            _refuse(net, table, unknown, f"has a {column} that is not in net.{buses}. Correct it.")
        _refuse(net, table, elements[column].isna() & counts, f"has no {column}. Fill that in.")


def _check_optional_columns(net: pp.pandapowerNet) -> None:
    """pandapower has a default for the lack of these, but none for a blank in them."""
    columns = [("trafo", "leakage_resistance_ratio_hv"), ("trafo", "leakage_reactance_ratio_hv")]
    if net.get("user_pf_options", {}).get("consider_line_temperature"):
        columns.append(("line", "temperature_degree_celsius"))
    for table, column in columns:
        if column in net[table]:
            is_blank = net[table][column].isna() & in_service(net[table])
            _refuse(net, table, is_blank, f"has no {column}. Fill that in.")


def _check_switches(net: pp.pandapowerNet) -> None:
    switch = net.switch
    for kind, table in _SWITCHED.items():
        unknown = (switch.et == kind) & ~switch.element.isin(net[table].index)
        _refuse(net, "switch", unknown, f"has an element that is not in net.{table}. Correct it.")
    joins_buses = (switch.et == "b") & switch.closed.astype(bool)
    problem = "has no z_ohm, so pandapower would take it as open. Give 0, or its impedance."
    _refuse(net, "switch", joins_buses & switch.z_ohm.isna(), problem)


def in_service(elements: pd.DataFrame) -> pd.Series:
    """All rows are, in a table without that column."""
    return elements.get("in_service", pd.Series(True, elements.index)).astype(bool)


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
