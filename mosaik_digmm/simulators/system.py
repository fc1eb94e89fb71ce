"""The scheduler's SystemReserve entity: its inputs, its record and its needs."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mosaik_digmm.common.clock import Clock
from mosaik_digmm.common.distribution import ErrorDistribution
from mosaik_digmm.errors import warn
from mosaik_digmm.reader.cells.sources import Source
from mosaik_digmm.reader.series import read_series
from mosaik_digmm.reader.units import read_units
from mosaik_digmm.reserve.outages import Units
from mosaik_digmm.reserve.pool import pool_as_held
from mosaik_digmm.reserve.system import (
    RECORD_MINUTES,
    SystemNeeds,
    binding_need,
    imbalance_of_sites_mw,
    system_reserve_mw,
)
from mosaik_digmm.simulators.inputs import StepInputs

IMBALANCE = "imbalance[MW]"
_ROUNDING = 1e-6


class SystemReserve:
    """`binding` names the largest need in each direction, for each decided step."""

    def __init__(
        self,
        inputs: StepInputs,
        clock: Clock,
        units: Source | Units,
        unit_schedule: Source | None,
        history_imbalance_mw: Sequence[Any],
        history_error_mw: Sequence[float] | None,
    ) -> None:
        schedule_mw = None
        if unit_schedule is not None:
            options: Any = {"step_minutes": clock.step_minutes, "timezone": clock.market_zone}
            schedule_mw = read_series(unit_schedule, power=False, **options)
        if history_error_mw is None:
            history_error_mw = [math.nan] * len(history_imbalance_mw)
        if not isinstance(units, Units):
            units = read_units(units, schedule_mw)
        self._inputs = inputs
        self._needs = SystemNeeds(units, clock, history_imbalance_mw, history_error_mw)
        self._minutes_mw = np.full(clock.step_minutes, np.nan)  # this step's imbalance
        self._has_checked_record = False
        self.binding: dict[int, list[str | None]] = {}

    def open(self, eid: str, single_losses: list[bool | None]) -> None:
        """Call this before the first step, with each site's `single_loss`."""
        self._eid, self._single_losses = eid, single_losses
        self.is_measured = self._inputs.connected(eid, IMBALANCE)

    def decide(
        self, sites: ErrorDistribution, total: ErrorDistribution, levels: np.ndarray, step: int
    ) -> np.ndarray:
        """The reserve (direction, 1), for the fleet's `total` (1,)."""
        lacks_sites = total.rating_mw[0] > np.nansum(sites.rating_mw) * (1 + _ROUNDING)
        if sites.shape[0] and not lacks_sites:  # only all of them can cap the total
            total = pool_as_held(sites[None], total)[:, 0]
        needs_mw = self._needs.needs_mw(
            total, levels[:, None], range(step, step + 1), self._site_losses_mw(sites)
        )
        is_known = not np.isnan(total.forecast_mw[0])
        if is_known and not self._has_checked_record:
            self._has_checked_record = True
            if note := self._needs.record_note(step):
                warn(note)
        self.binding[step] = binding_need(needs_mw)[:, 0].tolist() if is_known else [None, None]
        return system_reserve_mw(needs_mw)

    def enter(self, step: int, sites: ErrorDistribution, power_mw: np.ndarray) -> None:
        total_mw = imbalance_of_sites_mw(sites[None], power_mw[None])
        self._needs.enter(step, self._parts_mw() if self.is_measured else total_mw, total_mw)
        self.binding.pop(step - 1, None)

    def mean_imbalance_mw(self) -> float:
        return self._inputs.means([self._eid], IMBALANCE)[0]

    def _parts_mw(self) -> np.ndarray:
        """This step's (1, part). The latest value holds until the step's end, or the next value."""
        pace = self._inputs.pace
        seconds = pace.time % pace.ticks * pace.tick_seconds
        (latest_mw,) = self._inputs.numbers([self._eid], IMBALANCE)
        self._minutes_mw[math.ceil(seconds / 60) :] = latest_mw
        return self._minutes_mw.reshape(1, -1, RECORD_MINUTES).mean(axis=2)

    def _site_losses_mw(self, sites: ErrorDistribution) -> np.ndarray:
        """The forecasts (1, site) of those that can be lost at once: by default, all but loads."""
        counts = [
            not is_load if given is None else given
            for given, is_load in zip(self._single_losses, sites.is_load, strict=True)
        ]
        return sites.forecast_mw[None, np.array(counts, bool)]
