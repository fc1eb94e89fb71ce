"""A scenario with its files read and checked: all that a run needs, ready to send to a worker."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mosaik_digmm._memory import require_memory
from mosaik_digmm.errors import InputError
from mosaik_digmm.network.network import Network
from mosaik_digmm.network.transport import Transport
from mosaik_digmm.reserve.prices import Price, Prices, on_hours
from mosaik_digmm.reserve.rule import ReserveRule, require_blocks_within_lead
from mosaik_digmm.scenario.keys import RunTable
from mosaik_digmm.scheme.effort import SIZE_REMEDY, joint_seconds
from mosaik_digmm.scheme.fleet import Fleet, forecast_windows
from mosaik_digmm.scheme.settings import SchemeSettings
from mosaik_digmm.series import WindData

if TYPE_CHECKING:
    from mosaik_digmm.grid.feeder import Feeder

Progress = Callable[[str, int, int], None]
"""Called with a stage's name, the steps done and their total."""


_CELL_BYTES, _DRAW_BYTES = 1500, 40  # at the peak, per site and hour, and per site and draw
_MAX_SECONDS = 24 * 3600
LEARNING = "Learning the history (a first run also compiles)"


def no_progress(stage: str, done: int, total: int) -> None:
    pass


def require_room(
    settings: SchemeSettings, site_count: int, rows: slice, run: RunTable, grid_draws: int = 0
) -> None:
    """Refuse a run whose results, at `rows` of the data, cannot fit or would not be waited for."""
    hours = rows.stop - rows.start
    draws = max(run.export_draws * hours, grid_draws)
    require_memory(
        site_count * (_CELL_BYTES * hours + _DRAW_BYTES * draws),
        f"A run of {site_count} sites, {hours:,} hours, {draws:,} draws",
        "Use fewer sites or hours, or export fewer draws.",
    )
    if (seconds := rows.stop * joint_seconds(settings, site_count)) > _MAX_SECONDS:
        raise InputError(
            f"The model '{settings.model}' would take about {seconds / 3600:,.0f} hours for "
            f"{site_count:,} sites and {rows.stop:,} hours of data. {SIZE_REMEDY}"
        )


@dataclass(frozen=True)
class Study:
    name: str
    wind: WindData
    settings: SchemeSettings
    edges: list[tuple[str, str]]
    regions: dict[str, str] | None = None
    rule: ReserveRule = field(default_factory=ReserveRule)
    prices: Prices = field(default_factory=Prices)
    run: RunTable = field(default_factory=RunTable)
    feeder: "Feeder | None" = None
    load_scale: Price = 1.0
    draws: int = 0

    def check(self) -> "Study":
        """Raise now whatever would stop the run later."""
        self._require_data()
        require_blocks_within_lead(self.rule, self.settings.lead_hours)
        if (self.hourly_load_scale < 0).any():
            raise InputError("The load profile is negative. Give factors of 0 or more.")
        self.prices.table(self.hours)
        require_room(self.settings, len(self.wind.sites), self.rows, self.run, self.draws)
        self.fleet()
        return self

    def _require_data(self) -> None:
        first = self.rows.start
        needed = first + (self.run.hours or 1)
        for what, frame in (("power", self.wind.actual_mw), ("forecast", self.wind.forecast_mw)):
            filled = np.flatnonzero(frame.notna().any(axis=1))
            if (hours := filled[-1] + 1 if len(filled) else 0) < needed:
                raise InputError(
                    f"The {what} data end early: they have {hours} hours, and {needed} are needed "
                    f"({first} for the history and the lead, then {needed - first} of results). "
                    "Shorten the history or the run, or give more data."
                )

        if self.wind.forecast_mw[self.rows].isna().all(axis=None):
            raise InputError(
                f"No site has a forecast from {self.hours[0]} to {self.hours[-1]}, the hours of "
                "results. Choose other hours, or fill the gap."
            )

    @cached_property
    def rows(self) -> slice:
        """Where the hours of results lie in the data."""
        first = max(self.settings.first_hour, self.run.start_hour)
        return slice(first, first + self.run.hours if self.run.hours else len(self.wind.actual_mw))

    @property
    def hours(self) -> pd.DatetimeIndex:
        return self.wind.actual_mw.index[self.rows]

    @cached_property
    def hourly_load_scale(self) -> np.ndarray:
        return on_hours(self.load_scale, self.hours, "The load profile")

    def series(self) -> tuple[np.ndarray, np.ndarray]:
        """The forecast windows and the power that `Fleet.run` takes, history included."""
        windows = forecast_windows(
            self.wind.forecast_mw.to_numpy(float), self.settings.window_hours
        )
        return windows[: self.rows.stop], self.wind.actual_mw.to_numpy(float)[: self.rows.stop]

    def fleet(self, transport: Transport | None = None) -> Fleet:
        settings = self.settings
        network = Network(
            self.wind.sites,
            self.edges,
            settings.consensus,
            faults=settings.faults,
            transport=transport,
        )
        return Fleet(network, self.wind.rating_mw.to_numpy(float), settings, self.regions)

    @cached_property
    def fingerprint(self) -> str:
        """Changes with anything that changes the results."""
        wind, feeder, run = self.wind, self.feeder, self.run
        digest = hashlib.sha256()
        described = [wind.sites, self.hours[[0, -1]], self.settings, self.edges, self.regions]
        described += [self.rule, run.seed, run.quantiles, run.export_draws, self.draws]
        if changes := self.settings.changes_beyond_repr():
            described.append(changes)
        if feeder:
            net = feeder.net
            tables = (net[name] for name in sorted(net) if not name.startswith(("res_", "_")))
            described += [table.to_csv() for table in tables if isinstance(table, pd.DataFrame)]
            described += [net.sn_mva, net.f_hz, sorted(net.user_pf_options.items()), feeder.buses]
            described += [feeder.vm_min_pu, feeder.vm_max_pu, feeder.loading_max_percent]
        digest.update(repr(described).encode())
        prices = self.prices.table(self.hours)
        for values in (wind.actual_mw, wind.forecast_mw, wind.rating_mw, prices):
            digest.update(np.nan_to_num(np.asarray(values, dtype=float), nan=-1e9).tobytes())
        digest.update(self.hourly_load_scale.tobytes())
        return digest.hexdigest()[:24]
