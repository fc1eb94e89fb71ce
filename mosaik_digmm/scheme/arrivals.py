"""The tables of one call as Observations: where their rows belong, and what is late or absent."""

from dataclasses import dataclass, replace
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from mosaik_digmm.common.clock import Clock, in_hours, require_zoned_data
from mosaik_digmm.common.steps import forecast_windows, held
from mosaik_digmm.errors import InputError, marked_sites, warn
from mosaik_digmm.scheme import gaps, tables
from mosaik_digmm.scheme.fleet import Fleet
from mosaik_digmm.scheme.observations import Observations

# Hours that forecasts may skip. A history may have longer holes, but not a mistyped year's.
DAILY_GAP_HOURS, HISTORY_GAP_HOURS, _MAX_GAP_HOURS = 72, 300 * 24, 2 * 8784
_SHORT_DAY_HOURS = 22


def next_step(
    fleet: Fleet, forecast_mw: Any, actual_mw: Any, ahead_mw: Any, curtailed: Any, inputs: Any
) -> Observations:
    """The arguments of `Scheme.step`."""
    sites, names, window = fleet.sites, fleet.settings.inputs, fleet.clock.window_steps
    now = range(fleet.step, fleet.step + 1)
    given = Observations.blank(now, len(sites), fleet.clock, len(names))
    if forecast_mw is not None or not names:
        given.forecast_mw[0, :, 0] = tables.one_step(forecast_mw, sites, "forecast_mw")
    labels = list(map(tables.input_label, names))
    for what, values in tables.named_inputs(inputs, names, sites).items():
        if np.ndim(values) == 2:
            rows = tables.by_site(values, sites, what)[: window + 1]
        else:
            rows = tables.one_step(values, sites, what)[None]
        given.inputs[0, :, labels.index(what), : len(rows)] = rows.T
    if ahead_mw is not None:
        ahead = tables.by_site(ahead_mw, sites, "ahead_mw")[:window]
        given.forecast_mw[0, :, 1 : 1 + len(ahead)] = ahead.T
    if actual_mw is not None:
        given.power_mw[0] = tables.one_step(actual_mw, sites, "actual_mw")
    if curtailed is not None:
        given.curtailed[0] = tables.one_step(curtailed, sites, "curtailed")
    return given


def lined_up(fleet: Fleet, given: dict[str, Any], until: Any) -> Observations:
    """Tables without time stamps, by their arguments' names. They begin at the next step."""
    tables.require_same_rows(*given.values())
    arrays = {
        what: tables.by_site(table, fleet.sites, what)
        for what, table in given.items()
        if table is not None
    }
    blank = np.full_like(next(iter(arrays.values())), np.nan)
    if {len(one) for one in arrays.values()} != {len(blank)} or not isinstance(
        until, int | np.integer | None
    ):
        raise InputError(
            "Without time stamps, give as many rows of actual_mw and the other tables as of "
            "forecast_mw, and until as a number of rows."
        )
    power_mw, rating_mw, curtailed = (
        arrays.get(what, blank) for what in ("actual_mw", "rating_mw", "curtailed")
    )
    ahead = np.stack([arrays.get(what, blank) for what in _known_ahead(fleet)], axis=2)
    windows = forecast_windows(ahead, fleet.clock.window_steps)
    found = Observations(
        fleet.step, windows[:, :, 0], power_mw, rating_mw, curtailed, windows[:, :, 1:]
    )
    return found.during(fleet.step, fleet.step + len(blank[:until]))


def _known_ahead(fleet: Fleet) -> list[str]:
    return ["forecast_mw", *map(tables.input_label, fleet.settings.inputs)]


@dataclass(frozen=True)
class Stamped:
    """Checked tables with time stamps, on a `clock` that knows its start."""

    clock: Clock
    forecast: pd.DataFrame
    power: pd.DataFrame | None
    ratings: pd.DataFrame | None
    flags: pd.DataFrame | None
    inputs: list[pd.DataFrame]

    @classmethod
    def read(cls, fleet: Fleet, given: dict[str, Any]) -> "Stamped":
        sites, clock, ahead = fleet.sites, fleet.clock, {}
        for what in _known_ahead(fleet):
            if given.get(what) is None:
                continue
            ahead[what] = tables.forecast_frame(given[what], sites, what, clock)
            # The first table says where the steps lie, unless the scheme knows that.
            first = ahead[what].index.get_level_values(-1).min()
            clock = replace(clock, start=clock.start or first)
        each = [frame.index.get_level_values(-1) for frame in ahead.values()]
        blank = pd.DataFrame(np.nan, each[0].append(each[1:]).unique(), sites).sort_index()
        forecast, *inputs = (ahead.get(what, blank) for what in _known_ahead(fleet))
        times = forecast.index.get_level_values(-1)
        if (start := fleet.clock.start) is None:
            start = times.min() - fleet.step * clock.step_length
            require_zoned_data(clock.market_zone, start)
        clock = replace(clock, start=start.tz_convert(times.tz) if start.tz else start)
        power = ratings = flags = None
        if given.get("actual_mw") is not None:
            power = tables.power_frame(given["actual_mw"], sites, clock).dropna(how="all")
        if given.get("rating_mw") is not None:
            ratings = tables.stamped_frame(given["rating_mw"], sites, "rating_mw", clock).ffill()
        if given.get("curtailed") is not None:
            flags = tables.stamped_frame(given["curtailed"], sites, "curtailed", clock)
            flags = held(flags, clock.step_length)
        return cls(clock, forecast, power, ratings, flags, inputs)

    def observations(self, steps: range) -> Observations:
        ahead = [self.forecast, *self.inputs]
        return Observations.of_tables(
            self.clock, steps, ahead, self.power, self.ratings, self.flags
        )

    def steps_of(self, frame: pd.DataFrame) -> np.ndarray:
        times = frame.index.get_level_values(-1)
        return ((times - self.clock.start) // self.clock.step_length).to_numpy()

    def coming(self, first: int, max_gap_hours: float) -> range:
        """The steps from `first` to the last forecast. A jump among them is refused."""
        clock, given = self.clock, np.unique(self.steps_of(self.forecast))
        new = given[given >= first]
        skipped = np.diff(new, prepend=first - 1) - 1
        jumps = np.flatnonzero(skipped > min(max_gap_hours, _MAX_GAP_HOURS) * clock.per_hour)
        if len(jumps):
            gap, resumes = skipped[jumps[0]], new[jumps[0]]
            hours = in_hours(gap, clock.step_minutes)
            remedy = (
                f"If those hours are to count as missing, pass max_gap_hours={np.ceil(hours):.0f}."
            )
            if hours > _MAX_GAP_HOURS:
                remedy = "After more than two years, start again from a history."
            raise InputError(
                f"forecast_mw jumps from {clock.time(resumes - gap)} to {clock.time(resumes)}, by "
                f"{hours / 24:,.0f} days. Check its time stamps; the scheme is as it was. {remedy}"
            )
        return range(first, max(given[-1] + 1, first))

    def before(self, until: pd.Timestamp | str | int | None, steps: range) -> range:
        """The `steps` before `until`. With no zone of its own, that is in the zone of the data."""
        if until is None:
            return steps
        if isinstance(until, int | np.integer):
            raise InputError("The tables have time stamps, so give until as one, too.")
        clock, start, end = self.clock, self.clock.time(0), pd.Timestamp(until)
        if end.tz is None and clock.gate and clock.market_zone:  # a day is the market's
            end = end.tz_localize(ZoneInfo(clock.market_zone)).tz_convert(start.tz)
        elif end.tz is None or start.tz is None:
            end = end.tz_localize(start.tz)
        stop = (end - start) // clock.step_length
        if steps and stop > steps.stop and clock.gate:
            warn(
                f"forecast_mw ends at {clock.time(steps[-1])}, before until, so the later steps "
                "are not predicted. Check that it has the whole day."
            )
        return steps[: max(stop - steps.start, 0)]

    def check_meters(self, fleet: Fleet, coming: range, new: Observations) -> np.ndarray:
        """Warn of power that is of no use, or is lacking. Return the new `measured_until`."""
        if self.power is None:
            return fleet.measured_until
        clock, steps, known = self.clock, self.steps_of(self.power), self.power.notna().to_numpy()
        taken = new.steps
        oldest = max(clock.due(coming.start - 1) + 1, 0)
        late = known & (steps[:, None] >= fleet.measured_until) & (steps[:, None] < oldest)
        sooner = "by the first gate after it" if clock.gate else "within the lead"
        sooner += ", or set meter_delay_hours"
        if late.any():
            warn(
                f"{in_hours(late.any(axis=1).sum(), clock.step_minutes):g} hours of power before "
                f"{clock.time(oldest)} come too late to be learnt, from "
                f"{marked_sites(fleet.sites, late.any(axis=0))}. Give each measurement {sooner}."
            )
        if len(steps) and steps[-1] >= coming.stop:
            warn(
                f"Power from {clock.time(coming.stop)} on lies beyond the forecasts and is not "
                "kept. Give it again with those steps' forecasts."
            )
        ends = np.where(known & (steps[:, None] < taken.stop), steps[:, None] + 1, 0)
        ends = np.maximum(fleet.measured_until, ends.max(axis=0, initial=0))
        if not (taken.start and taken):
            return ends
        lacking_hours = (clock.due(taken[-1]) + 1 - ends) / clock.per_hour
        several_days = clock.gate and clock.due(taken[0]) != clock.due(taken[-1])
        if several_days and lacking_hours.min() > _SHORT_DAY_HOURS:
            warn(
                f"Days up to {clock.time(taken[-1])} are predicted, once and for all, without "
                "the power up to their gates. To get tomorrow alone, give its end as until."
            )
        else:
            gaps.warn_of_late_meters(new, ends, fleet.sites, clock)
        return ends

    def check_flags(self, fleet: Fleet) -> None:
        """Warn of flags for power that has been used, as far back as the replay can tell."""
        replay = fleet.replay
        waiting = replay.waiting(fleet.step, self.clock)
        if self.flags is None or not waiting:
            return
        used = range(max(fleet.step - replay.kept_steps, 0), waiting.start)
        flagged = self.flags.reindex(self.clock.times(used)).to_numpy(float) > 0
        late = flagged & ~np.isnan(replay.recall("power_pu", used, fleet.step))
        if late.any():
            sites = marked_sites(fleet.sites, late.any(axis=0))
            warn(
                f"Flags of curtailment at {sites} come too late: the "
                f"power before {self.clock.time(waiting.start)} has been learnt. Give each flag "
                "before its power is due, or load an earlier state and run it again."
            )


def warn_of_gaps(fleet: Fleet, new: Observations, clock: Clock) -> None:
    """Say if nothing is new, and name what the last day of results lacks."""
    if not new.steps:
        warn(
            f"There is no new step, so nothing is predicted. The next is "
            f"{clock.name_of(fleet.step)}. Check the time stamps of forecast_mw, and until. To "
            "predict a step again, use Scheme.predict before run."
        )
    first = max(new.steps.stop - 24 * clock.per_hour, clock.first_step)
    last_day = new.during(first, new.steps.stop)
    gaps.warn_of_absent_forecasts(last_day, fleet.sites, clock, "Check forecast_mw.")
    gaps.warn_of_absent_inputs(last_day, fleet.sites, clock, fleet.settings.inputs)
