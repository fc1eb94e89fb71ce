"""Tables that arrive day by day: where their rows belong, and what is late, absent or astray."""

from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from mosaik_digmm.clock import Clock, in_hours
from mosaik_digmm.errors import InputError, listing, warn

# Hours that forecasts may skip. A history may have longer holes, but not a mistyped year's.
_DAILY_GAP_HOURS, _HISTORY_GAP_HOURS, _MAX_GAP_HOURS = 72, 300 * 24, 2 * 8784
_SILENT_HOURS = 48
_SHORT_DAY_HOURS = 22


def steps_of(times: pd.DatetimeIndex, clock: Clock) -> np.ndarray:
    return ((times - clock.start) // clock.step_length).to_numpy()


def _time(step: int, clock: Clock) -> pd.Timestamp:
    return clock.start + step * clock.step_length


def coming_steps(
    forecast: pd.DataFrame, clock: Clock, first: int, max_gap_hours: float | None
) -> range:
    """The steps from `first` to the last forecast. A jump among them is refused."""
    if max_gap_hours is None:
        max_gap_hours = _DAILY_GAP_HOURS if first else _HISTORY_GAP_HOURS
    given = np.unique(steps_of(forecast.index.get_level_values(-1), clock))
    new = given[given >= first]
    skipped = np.diff(new, prepend=first - 1) - 1
    if len(jumps := np.flatnonzero(skipped > min(max_gap_hours, _MAX_GAP_HOURS) * clock.per_hour)):
        gap, resumes = skipped[jumps[0]], new[jumps[0]]
        hours = in_hours(gap, clock.step_minutes)
        remedy = f"If those hours are to count as missing, pass max_gap_hours={np.ceil(hours):.0f}."
        if hours > _MAX_GAP_HOURS:
            remedy = "After more than two years, start again from a history."
        raise InputError(
            f"forecast_mw jumps from {_time(resumes - gap, clock)} to {_time(resumes, clock)}, by "
            f"{hours / 24:,.0f} days. Check its time stamps; the scheme is as it was. {remedy}"
        )
    if given[-1] < first - _DAILY_GAP_HOURS * clock.per_hour and forecast.notna().any(axis=None):
        warn(
            f"forecast_mw ends at {_time(given[-1], clock)}, long before the next step, "
            f"{_time(first, clock)}, so nothing is predicted. Check its time stamps."
        )
    return range(first, max(given[-1] + 1, first))


def before(until: pd.Timestamp | str | int, steps: range, clock: Clock) -> range:
    """The `steps` before `until`. With no zone of its own, that is in the zone of the data."""
    if isinstance(until, int | np.integer):
        raise InputError("The tables have time stamps, so give until as one, too.")
    assert clock.start is not None
    until, zone = pd.Timestamp(until), clock.start.tz
    if until.tz is None and clock.gate and clock.market_zone:  # a day is the market's
        until = until.tz_localize(ZoneInfo(clock.market_zone)).tz_convert(zone)
    elif until.tz is None or zone is None:
        until = until.tz_localize(zone)
    return steps[: max((until - clock.start) // clock.step_length - steps.start, 0)]


class Meters:
    """Up to which step each site has given its power. Tables of power are indexed by step."""

    def __init__(self, sites: list[str]) -> None:
        self.sites, self.ends = pd.Index(sites), np.zeros(len(sites), dtype=int)

    def note(self, steps: np.ndarray, power_mw: np.ndarray) -> None:
        ends = np.where(np.isnan(power_mw), 0, steps[:, None] + 1).max(axis=0, initial=0)
        self.ends = np.maximum(self.ends, ends)

    def check(
        self, power: pd.DataFrame, expected: np.ndarray, clock: Clock, coming: range, taken: range
    ) -> None:
        """Note the power up to the end of `taken`; warn of any that is of no use, or is lacking.

        `expected` marks the sites that have forecasts.
        """
        steps, oldest = power.index.to_numpy(), max(clock.due(coming.start - 1) + 1, 0)
        late = power.notna() & (steps[:, None] >= self.ends) & (steps[:, None] < oldest)
        sooner = "by the first gate after it" if clock.gate else "within the lead, or lengthen that"
        if late.any(axis=None):
            warn(
                f"{in_hours(late.any(axis=1).sum(), clock.step_minutes):g} hours of power before "
                f"{_time(oldest, clock)} come too late to be learnt, from "
                f"{self._named(late.any().to_numpy())}. Give each measurement {sooner}."
            )
        if len(steps) and steps[-1] >= coming.stop:
            warn(
                f"Power from {_time(coming.stop, clock)} on lies beyond the forecasts and is not "
                "kept. Give it again with those steps' forecasts."
            )
        self.note(steps[steps < taken.stop], power.to_numpy(float)[steps < taken.stop])
        if not (taken.start and len(taken)):
            return
        lacking_hours = (clock.due(taken[-1]) + 1 - self.ends) / clock.per_hour
        several_days = clock.gate and clock.due(taken[0]) != clock.due(taken[-1])
        if several_days and lacking_hours.min() > _SHORT_DAY_HOURS:
            warn(
                f"Days up to {_time(taken[-1], clock)} are predicted, once and for all, without "
                "the power up to their gates. To get tomorrow alone, give its end as until."
            )
        elif (silent := (lacking_hours > _SILENT_HOURS) & expected).any():
            warn(
                f"No power has come from {self._named(silent)} since "
                f"{_time(self.ends[silent].max(), clock)}, so nothing is learnt there. Check "
                f"actual_mw and its time stamps, and give each measurement {sooner}."
            )

    def _named(self, chosen: np.ndarray) -> str:
        return listing(list(self.sites[chosen]), 5)
