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

_MAX_GAP_HOURS = 2 * 8784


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
            **tables,
        )
        sites = [str(site) for site, _ in rating_mw.items()]
        network = Network(sites, graph, consensus, faults=settings.faults)
        self._fleet = Fleet(network, one_hour(rating_mw, sites, "rating_mw"), settings, regions)
        self._start: pd.Timestamp | None = None
        self._measured_hours = 0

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
        if actual_mw is not None:
            self._measured_hours = self._fleet.hour
        return found.at(0) if ready else None

    def run(
        self,
        forecast_mw: ArrayLike | pd.DataFrame,
        actual_mw: ArrayLike | pd.DataFrame | None = None,
        *,
        until: pd.Timestamp | str | int | None = None,
    ) -> Prediction:
        """Predict every new hour of `forecast_mw` (hours, sites), or those before `until`.

        DataFrames with time stamps are placed by them: hours already predicted are passed over,
        absent ones are missing, and `actual_mw` may hold the last `lead_hours` that were
        predicted before. Other tables begin at the next hour, and `until` counts their rows.
        """
        fleet, first = self._fleet, self._fleet.hour
        start = self._start
        if isinstance(getattr(forecast_mw, "index", None), pd.DatetimeIndex):
            forecast = hourly_frame(forecast_mw, fleet.sites, "forecast_mw", start)
            start = forecast.index[0] - first * HOUR if start is None else start
            start = start.tz_convert(forecast.index.tz) if start.tz else start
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
            if actual_mw is not None:
                self._measured_hours = first + stop
        self._start = start
        windows = forecast_windows(forecasts, fleet.settings.window_hours)
        found = fleet.run(windows[:stop], power[:stop])
        hours = pd.RangeIndex(fleet.hour - len(found.degraded), fleet.hour, name="hour")
        if start is not None:
            first_time = start + hours.start * HOUR
            hours = pd.date_range(first_time, periods=len(hours), freq="h", name="time")
        return replace(found, hours=hours)

    def _place(
        self, forecast: pd.DataFrame, actual_mw: Any, until: Any, start: pd.Timestamp
    ) -> tuple[np.ndarray, np.ndarray, int]:
        """Return forecasts and power from the next hour on, and how many hours to predict."""
        fleet, first = self._fleet, self._fleet.hour
        hours = ((forecast.index - start) // HOUR).to_numpy()
        if np.diff(hours[hours >= first], prepend=first).max(initial=0) > _MAX_GAP_HOURS:
            raise InputError(
                f"forecast_mw has a gap of more than two years after {start + first * HOUR}. "
                "Check its time stamps."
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
                warnings.warn(
                    f"Power from {start + coming.stop * HOUR} on lies beyond the forecasts and is "
                    "not kept. Give it again with those hours' forecasts.",
                    DigmmWarning,
                    stacklevel=3,
                )
            if len(taken := power.index[power.index < first + stop]):
                self._measured_hours = max(self._measured_hours, int(taken[-1]) + 1)
        forecasts = forecast.set_axis(hours).reindex(coming).to_numpy(float)
        return forecasts, power.reindex(coming).to_numpy(float), stop

    def _measure_past(self, power: pd.DataFrame, start: pd.Timestamp) -> None:
        fleet = self._fleet
        oldest = max(fleet.hour - fleet.settings.lead_hours, 0)
        if late := int(((power.index >= self._measured_hours) & (power.index < oldest)).sum()):
            warnings.warn(
                f"{late} hours of power before {start + oldest * HOUR} come too late to be learnt. "
                "Give each measurement within the lead, or choose a longer lead_hours.",
                DigmmWarning,
                stacklevel=4,
            )
        recent = power[power.index >= oldest]
        for hour, values in zip(recent.index, recent.to_numpy(float), strict=True):
            fleet.measure(int(hour), values.copy())

    def save(self, path: FilePath, site: str | None = None) -> None:
        """Save the whole state, or only what the MP `site` knows. An old file is replaced whole."""
        start = None if self._start is None else self._start.isoformat()
        save_state(
            self._fleet,
            path,
            None if site is None else str(site),
            {"start": start, "measured_hours": self._measured_hours},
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
        clock = header["clock"] or {"start": None, "measured_hours": header["hour"]}
        scheme._start = clock["start"] and pd.Timestamp(clock["start"])
        scheme._measured_hours = clock["measured_hours"]
        return scheme
