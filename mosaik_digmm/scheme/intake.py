"""One call's observations beside the steps that are kept: revised, and screened once."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from mosaik_digmm.common.clock import Clock
from mosaik_digmm.errors import warn
from mosaik_digmm.scheme.observations import Observations
from mosaik_digmm.scheme.screen import fault_table, find_faults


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
    span_mw: np.ndarray
    is_news: np.ndarray
    kind: np.ndarray
    clock: Clock
    is_screened: bool
    measured_until: np.ndarray

    def rows(self, steps: range) -> slice:
        return slice(steps.start - self.steps.start, steps.stop - self.steps.start)

    @cached_property
    def unflagged_power_mw(self) -> np.ndarray:
        return np.where(self.curtailed > 0, np.nan, self.power_mw)

    @cached_property
    def faults(self) -> np.ndarray:
        if not self.is_screened:
            return np.zeros(self.power_mw.shape, np.int8)
        series = self.unflagged_power_mw, self.forecast_mw, self.span_mw
        return find_faults(*series, self.kind[:, None], self.clock.per_hour)

    @cached_property
    def trusted_power_mw(self) -> np.ndarray:
        """NaN where it is curtailed or suspect."""
        return np.where(self.faults, np.nan, self.unflagged_power_mw)

    def suspects(self, sites: list[str], only_beginnings: bool = False) -> pd.DataFrame | None:
        """The `fault_table` of the news. Step by step, a run is better named only as it begins."""
        faults = self.faults * self.is_news
        if only_beginnings and faults.any():
            faults[:, 1:] *= self.faults[:, 1:] != self.faults[:, :-1]
        if not faults.any():
            return None
        times = pd.Index(self.steps) if self.clock.start is None else self.clock.times(self.steps)
        return fault_table(faults.T, times, sites)

    def warn_of_other_units(self, sites: list[str], rating_mw: np.ndarray) -> None:
        """For when the screen is off."""
        largest_mw = np.fmax(self.forecast_mw, self.power_mw)
        is_too_large = (rating_mw > 0) & (2 * rating_mw < largest_mw) & (largest_mw < np.inf)
        by_site = (is_too_large & self.is_news).any(axis=1)
        if by_site.any():
            warn(
                f"Power or forecasts of '{sites[by_site.argmax()]}' are over twice its rating, and "
                "are cut off. Check that all are in MW."
            )
