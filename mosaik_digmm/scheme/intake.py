"""One call's observations beside the steps that are kept: revised, and screened once."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from mosaik_digmm.common.clock import Clock
from mosaik_digmm.common.kinds import LOAD
from mosaik_digmm.common.readings import is_fill_value, is_in_another_unit
from mosaik_digmm.errors import InputError, marked_sites, warn
from mosaik_digmm.scheme.observations import Observations
from mosaik_digmm.scheme.screen import Findings, Screen, counts_as_missing, fault_table

_NOISE_PU = 0.01


@dataclass
class Intake:
    """What `Fleet.check` makes of observations, before any state changes.

    `new` are the steps to predict, with a rating in each. The arrays are (site, row), over the
    kept `steps` and then the new ones. `is_news` marks the new steps, and the revised power.
    """

    new: Observations
    steps: range
    power_mw: np.ndarray
    curtailed: np.ndarray
    forecast_mw: np.ndarray
    rating_mw: np.ndarray
    is_news: np.ndarray
    kind: np.ndarray
    clock: Clock
    screen: Screen | None
    measured_until: np.ndarray

    def rows(self, steps: range) -> slice:
        return slice(steps.start - self.steps.start, steps.stop - self.steps.start)

    @cached_property
    def unflagged_power_mw(self) -> np.ndarray:
        return np.where(self.curtailed > 0, np.nan, self.power_mw)

    @cached_property
    def findings(self) -> Findings | None:
        """For the steps that are not yet due. None with the screen off."""
        if self.screen is None:
            return None
        due = range(self.clock.due(self.new.first - 1) + 1, self.clock.due(self.steps[-1]) + 1)
        series = self.unflagged_power_mw, self.forecast_mw, self.rating_mw
        return self.screen.find(*series, self.clock.per_hour, self.rows(due))

    @cached_property
    def faults(self) -> np.ndarray:
        if self.findings is None:
            return np.zeros(self.power_mw.shape, np.int8)
        return self.findings.faults

    @cached_property
    def trusted_power_mw(self) -> np.ndarray:
        """NaN where it is curtailed, or where the screen takes it for missing."""
        return np.where(counts_as_missing(self.faults), np.nan, self.unflagged_power_mw)

    def suspects(self, sites: list[str], only_beginnings: bool = False) -> pd.DataFrame | None:
        """The `fault_table` of the news. Step by step, a run is better named only as it begins."""
        faults = self.faults * self.is_news
        if only_beginnings and faults.any():
            faults[:, 1:] *= self.faults[:, 1:] != self.faults[:, :-1]
        if not faults.any():
            return None
        times = pd.Index(self.steps) if self.clock.start is None else self.clock.times(self.steps)
        return fault_table(faults.T, times, sites)

    def warn_of_other_units(self, sites: list[str]) -> None:
        """For when the screen is off."""
        largest_mw, is_load = np.fmax(self.forecast_mw, self.power_mw), self.kind[:, None] == LOAD
        is_too_large = is_in_another_unit(largest_mw, self.rating_mw, is_load) & self.is_news
        by_site = is_too_large.any(axis=1)
        if by_site.any():
            warn(
                f"Power or forecasts of '{sites[by_site.argmax()]}' are over twice its rating, and "
                "are cut off. Check that all are in MW."
            )

    def refuse_reversal(self, sites: list[str]) -> None:
        """For a state that has learnt its loads as ranging down to 0."""
        lowest_mw, is_load = np.fmin(self.power_mw, self.forecast_mw), self.kind[:, None] == LOAD
        reverses = is_load & (lowest_mw < -_NOISE_PU * self.rating_mw) & self.is_news
        reverses &= ~is_fill_value(lowest_mw, self.rating_mw, is_load) & np.isfinite(lowest_mw)
        if reverses.any():
            raise InputError(
                f"The load {marked_sites(sites, reverses.any(axis=1))} reverses, but the state is "
                "from a release that cut loads off at 0. Start again from the history, as with "
                "digmm bid --relearn."
            )
