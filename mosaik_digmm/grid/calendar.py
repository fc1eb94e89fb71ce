"""A load profile on a run's steps, by calendar if it is from another year."""

import numpy as np
import pandas as pd

from mosaik_digmm.common.calendar import calendar_note
from mosaik_digmm.common.time_series import TimeSeries

__all__ = ["Profile", "calendar_note"]


class Profile(TimeSeries):
    def lay_on(self, times: pd.DatetimeIndex, step: pd.Timedelta) -> tuple[np.ndarray, list[int]]:
        laid = self.on_steps(times, step, any_year=True)
        return laid.values, laid.other_years
