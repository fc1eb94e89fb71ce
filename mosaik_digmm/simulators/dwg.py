"""The MPs as mosaik entities. Their consensus runs inside each step."""

import math
from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from mosaik_digmm.common.clock import in_hours, whole_steps
from mosaik_digmm.common.kind_evidence import require_kinds
from mosaik_digmm.common.kinds import KINDS
from mosaik_digmm.common.readings import feeder_infeed_mw
from mosaik_digmm.errors import InputError, warn
from mosaik_digmm.estimators.recurrence import filled
from mosaik_digmm.network.graph import GraphLike
from mosaik_digmm.network.network import Network
from mosaik_digmm.network.owners import OwnersLike, checked_owners
from mosaik_digmm.network.timed_network import TimedNetwork
from mosaik_digmm.scheme.fleet import Fleet
from mosaik_digmm.scheme.intake import Intake
from mosaik_digmm.scheme.screen import fault_message
from mosaik_digmm.scheme.settings import SchemeSettings
from mosaik_digmm.scheme.state import SavedState, restore_state
from mosaik_digmm.simulators.base import ModelTable, SteppedSimulator, no_entity, plain
from mosaik_digmm.simulators.decisions import Decision, decide, save_with, saved_decisions
from mosaik_digmm.simulators.feeds import CURTAILED, FORECAST, INPUTS, Feed, History, InputFeed
from mosaik_digmm.simulators.links import LINK, DrivenLinks, checked_ends
from mosaik_digmm.simulators.pace import decided_until, first_time, stamp

_DAY_AHEAD = {"day_ahead": "At the gate, the distributions of the next day; else None"}
LIMIT = "P_limit[MW]"
_UNDECIDED = Decision(False, {}, None, {}, {})


class DWGSimulator(SteppedSimulator):
    MODELS: ClassVar = {
        "DWG": ModelTable(
            params={
                "site": "Its name in the graph",
                "rating_mw": "Its rating; for a load, its usual peak",
                "kind": "Optional: wind (the default), solar or load",
                "owner": "Optional: its owner's name",
                "history_actual_mw": "Optional: values before the first step",
                "history_forecast_mw": "The same; any further values are look-ahead",
                "history_rating_mw": "The same; any further values are look-ahead",
                "history_curtailed": "Optional: values before the first step",
                "history_inputs": "The same; any further values are look-ahead",
            },
            inputs={
                "P_forecast[MW]": "This step's forecast",
                "P_actual[MW]": "This step's power, which the MP holds back by the lead",
            },
            optional_inputs={
                "P_forecast_ahead[MW]": "List for the coming steps",
                "rating[MW]": "A new rating, for the steps predicted from now on",
                "rating_ahead[MW]": "List for the coming steps",
                CURTAILED: "True or above 0 if this step is not to be learnt",
                LIMIT: "A set point that caps what it feeds in, not what it learns",
                INPUTS: "Its further inputs",
            },
            outputs={
                "distribution": "Of the error; None until ready or with no forecast",
                "ready": "Whether the history, or without one a week, has been learnt",
                "degraded": "Whether a fault has left it without the others' data",
                "P_gen[MW]": "Its infeed, for a bus; a generator's is clipped to [0, rating]",
            }
            | _DAY_AHEAD
            | {
                "P_available[MW]": "Its infeed with no set point",
                "P_curtailed[MW]": "What the set point cuts from that",
            },
            held=(LIMIT,),
        ),
        "Pool": ModelTable(
            outputs={"distribution": "That of the fleet's total error, or None"}
            | _DAY_AHEAD
            | {"traffic": "Dictionary of the rounds, messages and bytes so far"}
            | {"communication": "This step's row of communication.csv, or None with no clock"}
        ),
        "Link": LINK,
    }
    START_PARAMS: ClassVar[tuple[str, ...]] = (
        *SchemeSettings.model_fields,
        "graph",
        "regions",
        "owners",
        "state",
        "checkpoint",
        "checkpoint_hours",
        "start_time",
        "forecast_shift_hours",
        "names_suspects",
        "given_levels",
    )
    EXTRA_METHODS = ("save", "traffic")

    def setup(
        self,
        graph: GraphLike = "ring",
        regions: Mapping[str, str] | None = None,
        state: str | None = None,
        checkpoint: str | None = None,
        checkpoint_hours: int = 720,
        start_time: Any = None,
        forecast_shift_hours: float = 0,
        names_suspects: bool = True,
        owners: OwnersLike = None,
        given_levels: Sequence[float] = (),
        **settings: Any,
    ) -> None:
        self._settings = SchemeSettings(**settings, step_minutes=self.pace.step_minutes)
        self._settings = self._settings.with_given_levels(given_levels)
        self._graph, self._regions, self._start_time = graph, regions, start_time
        if checkpoint_hours < 1:
            raise InputError(
                f"checkpoint_hours of {self.sid} is {checkpoint_hours}. Give 1 or more."
            )
        self._state = state and SavedState.read(state)
        self._checkpoint = checkpoint
        self._checkpoint_steps = checkpoint_hours * self.pace.per_hour
        self._shift_steps = self._checked_shift(forecast_shift_hours) if forecast_shift_hours else 0
        self._ratings: dict[str, float] = {}
        self._link_ends: dict[str, tuple[str, str]] = {}
        self._kinds: dict[str, str] = {}
        self._given_owners, self._own_owners = owners, dict[str, str]()
        self._histories: dict[str, History] = {}
        self._history_steps, self._names_suspects = 0, names_suspects and self._settings.screen
        self._named_faults: set[tuple[str, str]] = set()

    def _checked_shift(self, hours: float) -> int:
        clock = self._settings.clock()
        steps = whole_steps(hours, clock.step_minutes, "forecast_shift_hours")
        if steps < (least := clock.longest_notice if clock.gate else clock.window_steps + 1):
            raise InputError(
                f"forecast_shift_hours of {self.sid} is {hours:g}, less than its decisions look "
                f"ahead. Shift the source by {in_hours(least, clock.step_minutes):g} hours or more."
            )
        return steps

    def add(
        self,
        model: str,
        site: str | None = None,
        rating_mw: float | None = None,
        history_actual_mw: Sequence[float] = (),
        history_forecast_mw: Sequence[float] = (),
        kind: str | None = None,
        history_rating_mw: Sequence[float] = (),
        history_curtailed: Sequence[float] = (),
        history_inputs: Mapping[str, Sequence[float]] | None = None,
        owner: str | None = None,
        sites: Sequence[str] | None = None,
    ) -> str | None:
        if model == "Pool":
            return None
        if model == "Link":
            ends = checked_ends(self.sid, sites)
            self._link_ends["Link-" + "-".join(ends)] = ends
            return "-".join(ends)
        if site is None or rating_mw is None:
            raise InputError(f"A DWG of {self.sid} needs site and rating_mw.")
        given = history_actual_mw, history_forecast_mw, history_rating_mw, history_curtailed
        inputs = {name: np.array(values, float) for name, values in (history_inputs or {}).items()}
        if unknown := sorted(inputs.keys() - set(self._settings.inputs)):
            raise InputError(
                f"{self.sid} has no input '{unknown[0]}'. Name all in world.start(inputs=)."
            )
        power_mw, forecast_mw, ratings_mw, flagged = (np.array(values, float) for values in given)
        history = History(power_mw, forecast_mw, ratings_mw, flagged, inputs)
        steps = self._history_steps if self._histories else len(history.power_mw)
        if not history.lasts(steps) or (steps and self._state):
            power, forecasts, ratings, flags = map(len, given)
            raise InputError(
                f"The history of '{site}' has {power} steps of power, {forecasts} of forecasts, "
                f"{ratings} of ratings and {flags} of flags. Give every DWG and input the same "
                "hours, with "
                "None where a value is missing; or give none if you start from a state."
            )
        self._ratings[str(site)], self._history_steps = rating_mw, steps
        if owner is not None:
            self._own_owners[str(site)] = owner
        if kind is None:
            require_kinds(power_mw[:, None], [str(site)], (), self.pace.step_minutes)
            kind = "wind"
        self._kinds[str(site)], self._histories[f"DWG-{site}"] = kind, history
        return site

    def needed_inputs(self, table: ModelTable) -> set[str]:
        return set(table.inputs) - ({FORECAST} if self._settings.inputs else set())

    def connect_peers(self) -> Network:
        sites = list(self._ratings)
        owners = checked_owners(self._given_owners, sites)
        if owners and self._own_owners:
            raise InputError(
                f"{self.sid} has owners from world.start, and its DWG "
                f"'{next(iter(self._own_owners))}' has one too. Give them in one of the two places."
            )
        owners = owners or self._own_owners
        return self._settings.network(sites, self._graph, owners, driven=bool(self._link_ends))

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
        """A site that the settings name in vain may be no typo."""
        for full_id in full_ids:
            sid, _, site = full_id.partition(".DWG-")
            if site and f"DWG-{site}" not in self.entities["DWG"] and f"'{site}'" in str(error):
                raise InputError(
                    f"The settings of {self.sid} name '{site}', a DWG of {sid}. "
                    "Each world.start makes a separate fleet, with no links to another. To join "
                    "them, create all DWGs from one world.start, or run each owner's as a "
                    "'digmm participant'. To keep them apart, name only each one's own sites."
                ) from None

    def build_fleet(self) -> None:
        state, ratings = self._state, np.array(list(self._ratings.values()), dtype=float)
        # From the step that runs up to the fleet's own, which is ahead behind a gate.
        self._decisions = deque(saved_decisions(state) if state else ())
        self._first = state.step - len(self._decisions) if state else self._history_steps
        self._now, start = self._first - 1, self.clock_start()
        network = self.connect_peers()
        self._links = None
        if isinstance(network, TimedNetwork):
            self._links = DrivenLinks(self.sid, self._link_ends, network)
        self._fleet = Fleet(network, ratings, self._settings, self._regions, start, self._kinds)
        self._rows = {eid: row for row, eid in enumerate(self.entities["DWG"])}
        if state:
            restore_state(self._fleet, [state])
            self._require_same_kinds(state)
            self._fleet.set_ratings(ratings)
            if start and state.start and start.timestamp() != state.start.timestamp():
                raise InputError(
                    f"{state.path} goes on at {stamp(self._fleet.clock, self._first)}, but "
                    f"{self.sid} is to start at another time. Give that one as start_time."
                )
        self._current = _UNDECIDED
        self._feed = self.open_feed()

    def _require_same_kinds(self, state: SavedState) -> None:
        for site, saved in zip(self._fleet.sites, self._fleet.kind, strict=True):
            if KINDS[saved] != self._kinds[site]:
                raise InputError(
                    f"{self.sid}.DWG-{site} is of the kind '{self._kinds[site]}', but {state.path} "
                    f"has learnt it as '{KINDS[saved]}'. Give it that kind, or start again from "
                    "the history."
                )

    def clock_start(self) -> pd.Timestamp | None:
        """The time of the fleet's step 0, unless a state has it or nothing needs it."""
        settings, saved = self._settings, self._state and self._state.start
        if self._start_time is None and (saved or not (settings.gate or settings.market_zone)):
            return None
        first = first_time(self.sid, self._start_time, settings.market_zone)
        return first - self._first * settings.clock().step_length

    def open_feed(self) -> Feed:
        fleet, origin = self._fleet, self._first - self._history_steps
        return InputFeed(
            self.inputs,
            self._histories,
            origin,
            fleet.rating_mw,
            fleet.clock,
            self._shift_steps,
            self._settings.inputs,
        )

    def begin(self, steps: float) -> None:
        intake = self._fleet.check(self._feed.history, self._fleet.clock)
        self._name_suspects(intake)
        self._fleet.predict(intake)
        if self._history_steps and self._fleet.steps_until_ready >= steps:
            clock = self._fleet.clock
            warn(
                f"{self.sid} has {self._history_steps / clock.per_hour:g} hours of history and "
                f"needs {clock.first_step / clock.per_hour:g}, so it will not be ready in this "
                "run. Set history_hours to what you give."
            )

    def advance(self, step: int) -> None:
        fleet, feed, self._now = self._fleet, self._feed, self._first + step
        if self.pace.opens:
            self._current = _UNDECIDED
            self._day_ahead: list[Decision] = []
        feed.read(self._now)
        if feed.waits and self._current is _UNDECIDED:
            return
        if self._current is _UNDECIDED:
            self._decide(range(fleet.step, decided_until(fleet.clock, self._now)))
        intake = fleet.check(feed.present, fleet.clock)
        if self.pace.closes:
            self._name_suspects(intake)
        fleet.keep_power(intake)
        if self._checkpoint and self.pace.closes and (step + 1) % self._checkpoint_steps == 0:
            self.save(f"{self._checkpoint}-{self._now + 1}.digmm")

    def _name_suspects(self, intake: Intake) -> None:
        """Name each site's first suspect value of each kind."""
        if not self._names_suspects:
            return
        if (table := intake.suspects(self._fleet.sites)) is not None:
            kinds = list(zip(table["site"], table["fault"], strict=True))
            if any(is_new := [kind not in self._named_faults for kind in kinds]):
                warn(f"{self.sid}: {fault_message(table[is_new])} Later such values are not named.")
            self._named_faults.update(kinds)

    def _decide(self, steps: range) -> None:
        fleet, new = self._fleet, []
        if steps:
            coming = self._feed.coming(steps)
            if self._links:
                self._links.take(self.inputs)
            if fleet.clock.gate:  # at a lead, the forecast is screened with its step's power
                self._name_suspects(fleet.check(coming, fleet.clock))
            new = [decide(fleet, coming) for _ in steps]
        self._decisions += new
        if fleet.clock.gate:  # the first step also tells of the gates before it
            self._day_ahead = list(self._decisions) if self._now == self._first else new
        self._current = self._decisions.popleft()

    def output(self, eid: str, attr: str) -> Any:
        if self._links and eid in self._links.edge_of and attr in LINK.outputs:
            sent = self._current.communication
            return sent["link_bytes"][self._links.edge_of[eid]] if sent else 0
        row = self._rows.get(eid)
        site = None if row is None else self._fleet.sites[row]
        if attr == "ready":
            return self._now >= self._fleet.clock.first_step
        if attr == "distribution":
            return self._current.of(site)
        if attr == "traffic":
            return self.traffic()
        if attr == "communication":
            return self._current.communication
        if attr == "day_ahead":
            return self._announcement(eid, site)
        if site is None:
            raise InputError(f"{self.sid}.{eid}: '{attr}' is an input only.")
        if attr == "degraded":
            return self._current.degraded.get(site, False)
        present = self._feed.present
        actual, forecast = float(self._feed.power_mw[row]), float(present.forecast_mw[0, row, 0])
        if attr in ("P_gen[MW]", "P_available[MW]", "P_curtailed[MW]"):
            is_load = self._kinds[site] == "load"
            power_mw, forecast_mw = np.array([actual]), np.array([forecast])
            rating_mw = present.rating_mw[0, row]
            infeed_mw = feeder_infeed_mw(power_mw, forecast_mw, rating_mw, np.array(is_load))
            available = float(filled(infeed_mw)[0])
            fed = min(available, self._limit_mw(eid, is_load))
            return {"P_gen[MW]": fed, "P_available[MW]": available}.get(attr, available - fed)
        if attr == CURTAILED:
            return bool(present.curtailed[0, row] > 0)
        if attr in ("P_actual[MW]", "P_forecast[MW]"):
            return plain(actual if attr == "P_actual[MW]" else forecast)
        raise InputError(f"{self.sid}.{eid}: '{attr}' is an input only. Take it from its source.")

    def _limit_mw(self, eid: str, is_load: bool) -> float:
        (limit_mw,) = self.inputs.numbers([eid], LIMIT)
        if limit_mw < 0 or (is_load and self.inputs.connected(eid, LIMIT)):
            raise InputError(
                f"{self.sid}.{eid}: '{LIMIT}' is {limit_mw}. Give a generator 0 or more, or "
                "None. A load takes no set point."
            )
        return math.inf if math.isnan(limit_mw) else limit_mw

    def _announcement(self, eid: str, site: str | None) -> dict[str, Any] | None:
        clock = self._fleet.clock
        if not clock.gate:
            raise InputError(f"{self.sid}.{eid}: 'day_ahead' needs a gate. Start it with one.")
        if not self._day_ahead:
            return None
        return {
            "start": stamp(clock, self._fleet.step - len(self._day_ahead)),
            "step_minutes": clock.step_minutes,
            "gate": clock.gate,
            "distributions": [decision.of(site) for decision in self._day_ahead],
        }

    def save(self, path: str | Path, site: str | None = None) -> None:
        """Save the state of all hosted MPs, or of one. Call it inside `with World(...)`."""
        if not hasattr(self, "_fleet"):
            raise InputError(f"{self.sid} has no state yet. Call save after world.run.")
        save_with(self._fleet, list(self._decisions), path, site)

    def traffic(self) -> dict[str, int]:
        """The rounds, messages and bytes for the steps delivered so far."""
        return self._current.traffic or asdict(self._fleet.network.traffic)
