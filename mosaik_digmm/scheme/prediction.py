"""What the MPs say about one step, or about many."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mosaik_digmm.common.distribution import ErrorDistribution


@dataclass(frozen=True)
class Prediction:
    """Distributions of the forecast error for `sites`, and for their total.

    For one step, `errors` and `degraded` have the shape (sites,) and `pool` has none. For a run,
    each has a leading axis over `hours`: the steps' time stamps, or else their counts from 0.
    A site with no forecast is NaN, and so is the pool while its sums cannot be had.
    `degraded` marks an MP that a fault has left without the others' data.

    If draws were asked for, `scenarios_mw` (draws, sites), with the same leading axis, has paths of
    infeed. They are equally likely, unless they have `weights`.
    """

    sites: list[str]
    errors: ErrorDistribution
    pool: ErrorDistribution
    degraded: np.ndarray
    hours: pd.Index | None = None
    scenarios_mw: np.ndarray | None = None
    weights: np.ndarray | None = None
    step_minutes: int = 60

    def at(self, row: int | slice) -> "Prediction":
        """The prediction for one step of a run, or for a slice of its steps, by position."""
        hours = self.hours[row] if self.hours is not None and isinstance(row, slice) else None
        return replace(
            self,
            errors=self.errors[row],
            pool=self.pool[row],
            degraded=self.degraded[row],
            hours=hours,
            scenarios_mw=None if self.scenarios_mw is None else self.scenarios_mw[row],
        )
