"""The scheme as a plain library: arrays or DataFrames in, distributions out."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mosaik_digmm.errors import DigmmWarning, InputError
from mosaik_digmm.network.graph import GraphLike
from mosaik_digmm.network.network import Network
from mosaik_digmm.network.transport import Traffic
from mosaik_digmm.scheme.fleet import Fleet, forecast_windows
from mosaik_digmm.scheme.inputs import HOUR, by_site, hourly_frame, one_hour, require_same_rows
from mosaik_digmm.scheme.prediction import Prediction
from mosaik_digmm.scheme.settings import SchemeSettings
from mosaik_digmm.scheme.state import FilePath, SavedState, restore_state, save_state

# Hours that forecasts may skip. A history may have longer holes, but not a mistyped year's.
_DAILY_GAP_HOURS, _HISTORY_GAP_HOURS, _MAX_GAP_HOURS = 72, 300 * 24, 2 * 8784
_SILENT_HOURS = 48


class Scheme:
    """All MPs of a communication graph, learning their forecast errors hour by hour.

    Parameters
    ----------
    rating_mw
        Each site's rating, by name. Arrays of values follow this order.
    model
        "refined", "private", "paper" or "alone", or the baselines "marginal" and "bins".
    lead_hours
        The distribution for hour t uses measured power up to hour t - lead_hours (1 to 48).
    history_hours
        The first hours given are history, and yield no distributions. With 0, the scheme starts
        cold and is ready after a week.
    window_hours
        The distribution for hour t uses forecasts up to hour t + window_hours.
    graph
        "ring", "path", "star", "complete", "random", pairs of sites, or a networkx graph.
    consensus
        "tree" (exact), "chebyshev" or "average" (the paper's).
    regions
        Each site's region, for the private model's sums. By default the fleet is one region.
    mixture, faults
        The keys of a scenario's tables [scheme.mixture] and [scheme.faults].
    colluders
        How many MPs that pool what they hear the private model withstands, in every hour.
    """

    def __init__(
        self,
        rating_mw: Mapping[str, float] | pd.Series,
        *,
        model: str = "refined",
        lead_hours: int = 24,
        history_hours: int = 960,
        window_hours: int = 3,
        graph: GraphLike = "ring",
        consensus: str = "tree",
        regions: Mapping[str, str] | None = None,
        mixture: Mapping[str, Any] | None = None,
        faults: Mapping[str, Any] | None = None,
        colluders: int = 1,
    ) -> None:
        if not isinstance(rating_mw, Mapping | pd.Series):
            raise InputError("Give rating_mw by site, as in {'north': 2.5, 'south': 3.0}.")
        tables: dict[str, Any] = {"mixture": mixture or {}, "faults": faults or {}}
        settings = SchemeSettings(
            model=model,
            lead_hours=lead_hours,
            history_hours=history_hours,
            window_hours=window_hours,
            consensus=consensus,
            colluders=colluders,
            **tables,
        )
        sites = [str(site) for site, _ in rating_mw.items()]
        network = Network(sites, graph, consensus, faults=settings.faults)
        self._fleet = Fleet(network, one_hour(rating_mw, sites, "rating_mw"), settings, regions)
        self._start: pd.Timestamp | None = None
        self._measured_hours = np.zeros(len(sites), dtype=int)  # up to which each gave its power

    @property
    def sites(self) -> list[str]:
        return list(self._fleet.sites)

    @property
    def rating_mw(self) -> pd.Series:
        return pd.Series(self._fleet.rating_mw.copy(), self.sites, name="rating_mw")

    @property
    def hours_until_ready(self) -> int:
        """How many more hours yield no distribution."""
        return self._fleet.hours_until_ready

    @property
    def ready(self) -> bool:
        """Whether the next hour yields a distribution."""
        return not self.hours_until_ready

    @property
    def next_time(self) -> pd.Timestamp | None:
        """The next hour to be predicted, once `run` has been given time stamps."""
        return None if self._start is None else self._start + self._fleet.hour * HOUR

    @property
    def traffic(self) -> Traffic:
        """The rounds, messages and bytes so far."""
        return replace(self._fleet.network.traffic)

    def set_rating(self, site: str, rating_mw: float) -> None:
        """Change a site's rating from the next hour on. What it has learnt in p.u. carries over."""
        self._fleet.set_ratings(
            one_hour(self.rating_mw.to_dict() | {str(site): rating_mw}, self.sites, "set_rating")
        )

    def step(
        self,
        forecast_mw: ArrayLike | Mapping[str, float],
        actual_mw: ArrayLike | Mapping[str, float] | None = None,
        ahead_mw: ArrayLike | pd.DataFrame | None = None,
    ) -> Prediction | None:
        """Predict the next hour, or return None while not `ready`. NaN is a missing value.

        `actual_mw` is this same hour's power: the scheme holds it back by the lead.
        `ahead_mw` (hours, sites) holds the forecasts for the hours after it.
        """
        sites, window = self._fleet.sites, self._fleet.settings.window_hours
        forecasts = np.full((1, len(sites), window + 1), np.nan)
        forecasts[0, :, 0] = one_hour(forecast_mw, sites, "forecast_mw")
        if ahead_mw is not None:
            ahead = by_site(ahead_mw, sites, "ahead_mw")[:window]
            forecasts[0, :, 1 : 1 + len(ahead)] = ahead.T
        power = one_hour({} if actual_mw is None else actual_mw, sites, "actual_mw")
        ready = self.ready
        found = self._fleet.run(forecasts, power[None])
        self._note_measured(np.array([self._fleet.hour - 1]), power[None])
        return found.at(0) if ready else None

    def run(
        self,
        forecast_mw: ArrayLike | pd.DataFrame,
        actual_mw: ArrayLike | pd.DataFrame | None = None,
        *,
        until: pd.Timestamp | str | int | None = None,
        max_gap_hours: float | None = None,
    ) -> Prediction:
        """Predict every new hour of `forecast_mw` (hours, sites), or those before `until`.

        DataFrames with time stamps are placed by them: hours already predicted are passed over,
        absent ones are missing, and `actual_mw` may hold the last `lead_hours` that were
        predicted before. Other tables begin at the next hour, and `until` counts their rows.

        Forecasts that skip more than `max_gap_hours` are refused, and the scheme stays as it
        was. By default that is three days, or 300 in the first call.
        """
        fleet, first = self._fleet, self._fleet.hour
        start = self._start
        if isinstance(getattr(forecast_mw, "index", None), pd.DatetimeIndex):
            forecast = hourly_frame(forecast_mw, fleet.sites, "forecast_mw", start)
            start = forecast.index[0] - first * HOUR if start is None else start
            start = start.tz_convert(forecast.index.tz) if start.tz else start
            self._refuse_jumps(forecast.index, start, max_gap_hours)
            forecasts, power, stop = self._place(forecast, actual_mw, until, start)
        else:
            require_same_rows(forecast_mw, actual_mw)
            forecasts = by_site(forecast_mw, fleet.sites, "forecast_mw")
            power = np.full_like(forecasts, np.nan)
            if actual_mw is not None:
                power = by_site(actual_mw, fleet.sites, "actual_mw")
            if len(power) != len(forecasts) or not isinstance(until, int | np.integer | None):
                raise InputError(
                    "Without time stamps, give as many rows of actual_mw as of forecast_mw, "
                    "and until as a number of rows."
                )
            stop = len(forecasts[:until])
            self._note_measured(first + np.arange(stop), power[:stop])
        self._start = start
        windows = forecast_windows(forecasts, fleet.settings.window_hours)
        found = fleet.run(windows[:stop], power[:stop])
        hours = pd.RangeIndex(fleet.hour - len(found.degraded), fleet.hour, name="hour")
        if start is not None:
            first_time = start + hours.start * HOUR
            hours = pd.date_range(first_time, periods=len(hours), freq="h", name="time")
        return replace(found, hours=hours)

    def _refuse_jumps(
        self, times: pd.DatetimeIndex, start: pd.Timestamp, max_gap_hours: float | None
    ) -> None:
        first = self._fleet.hour
        if max_gap_hours is None:
            max_gap_hours = _DAILY_GAP_HOURS if first else _HISTORY_GAP_HOURS
        hours = ((times - start) // HOUR).to_numpy()
        hours = hours[hours >= first]
        skipped = np.diff(hours, prepend=first - 1) - 1
        if len(jumps := np.flatnonzero(skipped > min(max_gap_hours, _MAX_GAP_HOURS))):
            gap, resumes = skipped[jumps[0]], start + hours[jumps[0]] * HOUR
            remedy = f"If those hours are to count as missing, pass max_gap_hours={gap}."
            if gap > _MAX_GAP_HOURS:
                remedy = "After more than two years, start again from a history."
            raise InputError(
                f"forecast_mw jumps from {resumes - gap * HOUR} to {resumes}, by {gap / 24:,.0f} "
                f"days. Check its time stamps; the scheme is as it was. {remedy}"
            )

    def _place(
        self, forecast: pd.DataFrame, actual_mw: Any, until: Any, start: pd.Timestamp
    ) -> tuple[np.ndarray, np.ndarray, int]:
        """Return forecasts and power from the next hour on, and how many hours to predict."""
        fleet, first = self._fleet, self._fleet.hour
        hours = ((forecast.index - start) // HOUR).to_numpy()
        if hours[-1] < first - _DAILY_GAP_HOURS and forecast.notna().any(axis=None):
            _warn(
                f"forecast_mw ends at {forecast.index[-1]}, long before the next hour, "
                f"{start + first * HOUR}, so nothing is predicted. Check its time stamps."
            )
        coming = range(first, max(hours[-1] + 1, first))
        stop = len(coming)
        if until is not None:
            if isinstance(until, int | np.integer):
                raise InputError("The tables have time stamps, so give until as one, too.")
            until = pd.Timestamp(until)
            until = until.tz_localize(start.tz) if until.tz is None or start.tz is None else until
            stop = min(max((until - start) // HOUR - first, 0), stop)
        power = pd.DataFrame(columns=fleet.sites, dtype=float)
        if actual_mw is not None:
            power = hourly_frame(actual_mw, fleet.sites, "actual_mw", start).dropna(how="all")
            power.index = (power.index - start) // HOUR
            self._measure_past(power[power.index < first], start)
            if len(power) and power.index[-1] >= coming.stop:
                _warn(
                    f"Power from {start + coming.stop * HOUR} on lies beyond the forecasts and is "
                    "not kept. Give it again with those hours' forecasts."
                )
            taken = power[power.index < first + stop]
            self._note_measured(taken.index.to_numpy(), taken.to_numpy(float))
            if first and stop:
                self._warn_of_silent_meters(forecast, first + stop, start)
        forecasts = forecast.set_axis(hours).reindex(coming).to_numpy(float)
        return forecasts, power.reindex(coming).to_numpy(float), stop

    def _note_measured(self, hours: np.ndarray, power_mw: np.ndarray) -> None:
        ends = np.where(np.isnan(power_mw), 0, hours[:, None] + 1).max(axis=0, initial=0)
        self._measured_hours = np.maximum(self._measured_hours, ends)

    def _measure_past(self, power: pd.DataFrame, start: pd.Timestamp) -> None:
        fleet, hours = self._fleet, power.index.to_numpy()[:, None]
        oldest = max(fleet.hour - fleet.settings.lead_hours, 0)
        late = power.notna() & (hours >= self._measured_hours) & (hours < oldest)
        if late.any(axis=None):
            _warn(
                f"{late.any(axis=1).sum()} hours of power before {start + oldest * HOUR} come too "
                f"late to be learnt, from {_named(late.columns[late.any()])}. Give each "
                "measurement within the lead, or choose a longer lead_hours."
            )
        recent = power[power.index >= oldest]
        for hour, values in zip(recent.index, recent.to_numpy(float), strict=True):
            fleet.measure(int(hour), values.copy())

    def _warn_of_silent_meters(self, forecast: pd.DataFrame, end: int, start: pd.Timestamp) -> None:
        due = end - self._fleet.settings.lead_hours
        silent = (self._measured_hours < due - _SILENT_HOURS) & forecast.notna().any().to_numpy()
        if silent.any():
            _warn(
                f"No power has come from {_named(forecast.columns[silent])} since "
                f"{start + self._measured_hours[silent].max() * HOUR}, so nothing is learnt there. "
                "Check actual_mw and its time stamps, or choose a longer lead_hours."
            )

    def save(self, path: FilePath, site: str | None = None) -> None:
        """Save the whole state, or only what the MP `site` knows. An old file is replaced whole."""
        start = None if self._start is None else self._start.isoformat()
        measured = dict(zip(self.sites, self._measured_hours.tolist(), strict=True))
        if site is not None:
            measured = {name: hours for name, hours in measured.items() if name == str(site)}
        save_state(
            self._fleet,
            path,
            None if site is None else str(site),
            {"start": start, "measured_hours": measured},
        )

    @classmethod
    def load(cls, path: FilePath, *more_paths: FilePath) -> "Scheme":
        """Load one whole state, or the files of all its MPs."""
        files = [SavedState.read(one) for one in (path, *more_paths)]
        header = files[0].header
        scheme = cls(
            dict.fromkeys(header["sites"], 1.0),
            graph=header["edges"],
            regions=header["regions"],
            **header["settings"],
        )
        restore_state(scheme._fleet, files)
        measured = dict.fromkeys(scheme.sites, header["hour"])
        for clock in filter(None, (file.header["clock"] for file in files)):
            scheme._start = clock["start"] and pd.Timestamp(clock["start"])
            measured |= clock["measured_hours"]
        scheme._measured_hours[:] = list(measured.values())
        return scheme


def _named(sites: pd.Index) -> str:
    names = ", ".join(f"'{site}'" for site in sites[:5])
    return names if len(sites) <= 5 else f"{names} and {len(sites) - 5} more"


def _warn(message: str) -> None:
    warnings.warn(message, DigmmWarning, stacklevel=2)
