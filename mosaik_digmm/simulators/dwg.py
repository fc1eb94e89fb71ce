"""The MPs as mosaik entities. Their consensus runs inside each hourly step."""

import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from mosaik_digmm.errors import DigmmWarning, InputError
from mosaik_digmm.network.graph import GraphLike
from mosaik_digmm.network.network import Network
from mosaik_digmm.scheme.fleet import Fleet
from mosaik_digmm.scheme.settings import SchemeSettings
from mosaik_digmm.scheme.state import SavedState, restore_state, save_state
from mosaik_digmm.simulators.base import HourlySimulator, ModelTable, no_entity, plain
from mosaik_digmm.steps import forecast_windows

_REPEATED_HOURS = 48


class DWGSimulator(HourlySimulator):
    MODELS: ClassVar = {
        "DWG": ModelTable(
            params={
                "site": "The MP's name in the graph",
                "rating_mw": "Its rating",
                "history_actual_mw": "Optional: its power in the hours before the first step",
                "history_forecast_mw": "Its forecasts for those; any further ones are look-ahead",
            },
            inputs={
                "P_forecast[MW]": "This hour's forecast; None or NaN if missing",
                "P_actual[MW]": "This hour's power, which the MP holds back by the lead",
            },
            optional_inputs={
                "P_forecast_ahead[MW]": "List of the forecasts for the coming hours",
                "rating[MW]": "A new rating, from this hour on",
            },
            outputs={
                "distribution": "The error's distribution; None until ready or with no forecast",
                "ready": "Whether the history, or a cold week, has been learnt",
                "degraded": "Whether a fault has left it without the others' data",
                "P_gen[MW]": "For a bus: the power in [0, rating]; if missing, the forecast or 0",
            },
        ),
        "Pool": ModelTable(outputs={"distribution": "That of the fleet's total error, or None"}),
    }
    START_PARAMS: ClassVar[tuple[str, ...]] = (
        *SchemeSettings.model_fields,
        "graph",
        "regions",
        "state",
        "checkpoint",
        "checkpoint_hours",
    )
    EXTRA_METHODS = ("save", "traffic")

    def setup(
        self,
        graph: GraphLike = "ring",
        regions: Mapping[str, str] | None = None,
        state: str | None = None,
        checkpoint: str | None = None,
        checkpoint_hours: int = 720,
        **settings: Any,
    ) -> None:
        self._settings, self._graph, self._regions = SchemeSettings(**settings), graph, regions
        if checkpoint_hours < 1:
            raise InputError(
                f"checkpoint_hours of {self.sid} is {checkpoint_hours}. Give 1 or more."
            )
        self._state = state and SavedState.read(state)
        self._checkpoint, self._checkpoint_hours = checkpoint, checkpoint_hours
        self._ratings: dict[str, float] = {}
        self._histories: list[tuple[np.ndarray, np.ndarray]] = []
        self._repeats, self._last_inputs = 0, b""

    def add(
        self,
        model: str,
        site: str | None = None,
        rating_mw: float | None = None,
        history_actual_mw: Sequence[float] = (),
        history_forecast_mw: Sequence[float] = (),
    ) -> str | None:
        if model == "Pool":
            return None
        if site is None or rating_mw is None:
            raise InputError(f"A DWG of {self.sid} needs site and rating_mw.")
        actual, forecast = (np.array(h, float) for h in (history_actual_mw, history_forecast_mw))
        hours = len(self._histories[0][0]) if self._histories else len(actual)
        if len(actual) != hours or len(forecast) < hours or (hours and self._state):
            raise InputError(
                f"The history of '{site}' has {len(actual)} hours of power and {len(forecast)} of "
                f"forecasts. Give every DWG the same hours, with None where a value is missing; "
                "or give none if you start from a state."
            )
        self._ratings[str(site)] = rating_mw
        self._histories.append((actual, forecast))
        return site

    def connect_peers(self) -> Network:
        settings = self._settings
        return Network(list(self._ratings), self._graph, settings.consensus, faults=settings.faults)

    def setup_done(self) -> Any:
        if not self.entities["DWG"]:
            raise no_entity(self.sid, "DWG", "site=..., rating_mw=...")
        try:
            self.build_fleet()
        except InputError as error:
            entities = yield self.mosaik.get_related_entities(None)
            self._refuse_other_fleets(error, entities["nodes"])
            raise

    def _refuse_other_fleets(self, error: InputError, full_ids: Iterable[str]) -> None:
        """A site that the graph, the regions or an outage name in vain may be no typo."""
        for full_id in full_ids:
            sid, _, site = full_id.partition(".DWG-")
            if site and f"DWG-{site}" not in self.entities["DWG"] and f"'{site}'" in str(error):
                raise InputError(
                    f"The graph, regions or outages of {self.sid} name '{site}', a DWG of {sid}. "
                    "Each world.start makes a separate fleet, with no links to another. To join "
                    "them, create all DWGs from one world.start, or run each owner's as a "
                    "'digmm participant'. To keep them apart, name only each one's own sites."
                ) from None

    def build_fleet(self) -> None:
        ratings = np.array(list(self._ratings.values()), dtype=float)
        self._fleet = Fleet(self.connect_peers(), ratings, self._settings, self._regions)
        self._rows = {eid: row for row, eid in enumerate(self.entities["DWG"])}
        if self._state:
            restore_state(self._fleet, [self._state])
            self._fleet.set_ratings(ratings)

    def begin(self, hours: int) -> None:
        window, known = self._settings.window_hours, len(self._histories[0][0])
        forecasts = np.full((known + window, len(self._rows)), np.nan)
        for column, (_, forecast) in zip(forecasts.T, self._histories, strict=True):
            column[: len(forecast)] = forecast[: len(column)]
        power = np.column_stack([actual for actual, _ in self._histories])
        self._fleet.run(forecast_windows(forecasts, window)[:known], power)
        self._histories.clear()
        if known and self._fleet.steps_until_ready >= hours:
            warnings.warn(
                f"{self.sid} has {known} hours of history and needs "
                f"{self._fleet.clock.first_step}, so it will not be ready in this run. Set "
                "history_hours to what you give.",
                DigmmWarning,
                stacklevel=2,
            )
        self._rerated = any("rating[MW]" in attrs for attrs in self._inputs.values())

    def read_hour(self, hour: int) -> tuple[np.ndarray, np.ndarray]:
        """Return this hour's forecast windows (H, window + 1) and power (H,)."""
        dwgs, width = self.entities["DWG"], self._settings.window_hours + 1
        forecasts = self.numbers(dwgs, "P_forecast[MW]")
        coming, blank = self.values(dwgs, "P_forecast_ahead[MW]"), [None] * width
        try:
            rows = [
                [now, *(blank if ahead is None else ahead[:width]), *blank][:width]
                for now, ahead in zip(forecasts, coming, strict=True)
            ]
            windows = np.array(rows, dtype=float)
        except (IndexError, KeyError, TypeError, ValueError):
            raise InputError(
                f"{self.sid}: the inputs 'P_forecast_ahead[MW]' are "
                f"{dict(zip(dwgs, coming, strict=True))}. Give each DWG a list of numbers."
            ) from None
        power = np.array(self.numbers(dwgs, "P_actual[MW]"))
        self._watch_for_repeats(windows, power)
        return windows, power

    def _watch_for_repeats(self, windows: np.ndarray, power: np.ndarray) -> None:
        inputs = windows.tobytes() + power.tobytes()
        self._repeats = self._repeats + 1 if inputs == self._last_inputs else 0
        self._last_inputs = inputs
        if self._repeats == _REPEATED_HOURS and np.nansum(windows) + np.nansum(power) > 0:
            warnings.warn(
                f"All inputs of {self.sid} have stood still for {_REPEATED_HOURS} hours. Have "
                "the data ended early? mosaik-csv repeats its last row.",
                DigmmWarning,
                stacklevel=2,
            )

    def advance(self, hour: int) -> None:
        fleet = self._fleet
        if self._rerated:
            ratings = np.array(self.numbers(self.entities["DWG"], "rating[MW]"))
            fleet.set_ratings(np.where(np.isnan(ratings), fleet.rating_mw, ratings))
        self._window, self._power = self.read_hour(hour)
        self._found = fleet.run(self._window[None], self._power[None])
        self._ready = len(self._found.degraded) > 0
        self._plain = self._found.errors.to_dicts()
        if self._checkpoint and (hour + 1) % self._checkpoint_hours == 0:
            self.save(f"{self._checkpoint}-{fleet.step}.digmm")

    def output(self, eid: str, attr: str) -> Any:
        if attr == "ready":
            return self._ready
        if eid not in self._rows:
            return self._found.pool.to_dicts()[0] if self._ready else None
        row = self._rows[eid]
        if attr == "distribution":
            return self._plain[row] if self._ready else None
        if attr == "degraded":
            return self._ready and bool(self._found.degraded[0, row])
        actual, forecast = float(self._power[row]), float(self._window[row, 0])
        if attr == "P_gen[MW]":
            power = next(filter(math.isfinite, (actual, forecast, 0.0)))
            return min(max(power, 0.0), float(self._fleet.rating_mw[row]))
        if attr in ("P_actual[MW]", "P_forecast[MW]"):
            return plain(actual if attr == "P_actual[MW]" else forecast)
        raise InputError(f"{self.sid}.{eid}: '{attr}' is an input only. Take it from its source.")

    def save(self, path: str | Path, site: str | None = None) -> None:
        """Save the state of all hosted MPs, or of one. Call it inside `with World(...)`."""
        if not hasattr(self, "_fleet"):
            raise InputError(f"{self.sid} has no state yet. Call save after world.run.")
        save_state(self._fleet, path, site)

    def traffic(self) -> dict[str, int]:
        """The rounds, messages and bytes so far."""
        return asdict(self._fleet.network.traffic)
