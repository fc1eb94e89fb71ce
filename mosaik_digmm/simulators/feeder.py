"""What the Grid and GridRisk simulators share: a feeder's settings, and its profiles in time."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mosaik_digmm.common.clock import checked_zone
from mosaik_digmm.errors import InputError
from mosaik_digmm.grid.feeder import Feeder
from mosaik_digmm.reader.series import read_series
from mosaik_digmm.simulators.pace import first_time

SITE_PARAMS = {"site": "As for its DWG", "bus": "The index of its bus"}
KIND_PARAM = {"kind": "As for its DWG"}
_STEPS_AT_ONCE = 1024


def with_tables(settings: Mapping[str, Any], step_minutes: int) -> dict[str, Any]:
    """A Feeder's settings, with the profiles that are given as paths read."""
    tables = {
        key: table
        if isinstance(table, pd.DataFrame)
        else read_series(table, power=False, step_minutes=step_minutes)
        for key, table in (settings.get("profiles") or {}).items()
    }
    return {**settings, "profiles": tables}


class StepLevels:
    """The levels of a feeder's profiles, step by step from `start_time`.

    Without one, the network's own profiles begin at their first row.
    """

    def __init__(
        self, sid: str, feeder: Feeder, step: pd.Timedelta, start_time: Any, market_zone: str | None
    ) -> None:
        self._series, self._step = feeder._series, step
        self._zone = market_zone and checked_zone(market_zone)
        self._from, self._levels, self.notes = 0, np.zeros((0, 0)), list[str]()
        if start_time is not None:
            self._first = first_time(sid, start_time, market_zone)
        elif feeder.profiles:
            raise InputError(f"{sid} has profiles, so it needs the date. Give start_time.")
        elif self._series.sources:
            self._first, self._zone = self._series.sources[0].times[0], None

    def at(self, step: int) -> np.ndarray:
        if not self._series.sources:
            return np.zeros(0)
        if not 0 <= step - self._from < len(self._levels):
            start = self._first + step * self._step
            times = pd.date_range(start, periods=_STEPS_AT_ONCE, freq=self._step)
            while True:
                try:
                    self._levels, self.notes = self._series.levels(times, self._step, self._zone)
                    break
                except InputError:  # the run may end before the profile does
                    if len(times) == 1:
                        raise
                    times = times[: len(times) // 2]
            self._from = step
        return self._levels[step - self._from]
