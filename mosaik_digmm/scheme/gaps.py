"""What observations lack. The library, studies and bids all name it with these."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mosaik_digmm.common.clock import Clock
from mosaik_digmm.common.given_quantiles import levels_of
from mosaik_digmm.errors import marked_sites, warn
from mosaik_digmm.scheme.observations import Observations

_ORDINARY_GAP_HOURS, _SCATTERED_HOURS = 6, 24
_USUAL_LAG_HOURS = 3  # meters and files are seldom quicker


def warn_of_absent_forecasts(
    given: Observations, sites: list[str], clock: Clock, remedy: str, any_gap: bool = False
) -> None:
    if absent := _described(~given.is_foreseen, given, sites, clock, any_gap):
        warn(
            f"There is no forecast for {absent}, or it is issued after the decision. A site "
            f"without one gets no reserve, and the pool covers only the others. {remedy}"
        )


def warn_of_absent_inputs(
    given: Observations, sites: list[str], clock: Clock, names: tuple[str, ...]
) -> None:
    levels = levels_of(names)
    groups = {f"The input '{name}'": [name] for name in names if name not in levels}
    groups["The table of given quantiles"] = list(levels)
    for what, group in groups.items():
        columns = [names.index(name) for name in group]
        lacks = ~np.isfinite(given.inputs[:, :, columns, 0]).all(axis=2) & given.is_foreseen
        if absent := _described(lacks, given, sites, clock):
            warn(
                f"{what} has no values for {absent}, or they are issued after the "
                "decision. The model does without it there. Check its columns and time stamps."
            )


def warn_of_late_meters(
    given: Observations, measured_until: np.ndarray, sites: list[str], clock: Clock
) -> None:
    """Name the sites whose power lags behind what the last of the steps `given` may use.

    `measured_until` is the step after each site's newest power, as far as it came before.
    """
    wanted_until = clock.due(given.steps[-1]) + 1
    past = given.during(given.first, wanted_until)
    stops = np.array(past.steps, int)[:, None] + 1
    is_known = ~np.isnan(past.power_mw) | (past.rating_mw == 0)
    measured_until = np.maximum(measured_until, (stops * is_known).max(axis=0, initial=0))
    is_late = wanted_until - measured_until > _USUAL_LAG_HOURS * clock.per_hour
    is_late &= given.is_foreseen.any(axis=0)
    if is_late.any():
        warn(
            f"No power has come from {marked_sites(sites, is_late)} since "
            f"{clock.name_of(measured_until[is_late].max())}, so the results rest on older values. "
            "Check the power and its time stamps. If the meters are always that late, set "
            "meter_delay_hours."
        )


def _described(
    lacks: np.ndarray, given: Observations, sites: list[str], clock: Clock, any_gap: bool = False
) -> str:
    """The sites that lack something for hours on end or a day in all, and when; or ""."""
    lacks = lacks & (given.rating_mw > 0)
    if not lacks.any():
        return ""
    length = 1 if any_gap else min(_ORDINARY_GAP_HOURS * clock.per_hour, len(lacks))
    has_long_gap = sliding_window_view(lacks, length, axis=0).all(axis=2).any(axis=0)
    is_named = has_long_gap | (lacks.sum(axis=0) >= _SCATTERED_HOURS * clock.per_hour)
    if not is_named.any():
        return ""
    steps = given.first + np.flatnonzero(lacks[:, is_named].any(axis=1))
    return (
        f"{marked_sites(sites, is_named)} in {len(steps):,} of {len(lacks):,} steps, from "
        f"{clock.name_of(steps[0])} to {clock.name_of(steps[-1])}"
    )
