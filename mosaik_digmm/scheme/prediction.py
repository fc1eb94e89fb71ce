"""What the MPs say about one step, or about many."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mosaik_digmm.distribution import ErrorDistribution


@dataclass(frozen=True)
class Prediction:
    """Distributions of the forecast error for `sites`, and for their total.

    For one step, `errors` and `degraded` have the shape (sites,) and `pool` has none. For a run,
    each has a leading axis over `hours`: the steps' time stamps, or else their counts from 0.
    A site with no forecast is NaN, and so is the pool while its sums cannot be had.
    `degraded` marks an MP that a fault has left without the others' data.
    """

    sites: list[str]
    errors: ErrorDistribution
    pool: ErrorDistribution
    degraded: np.ndarray
    hours: pd.Index | None = None

    def at(self, row: int | slice) -> "Prediction":
        """The prediction for one step of a run, or for a slice of its steps, by position."""
        hours = self.hours[row] if self.hours is not None and isinstance(row, slice) else None
        return Prediction(self.sites, self.errors[row], self.pool[row], self.degraded[row], hours)
