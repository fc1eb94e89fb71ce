"""What the MPs say about one step, or about many."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mosaik_digmm.common.distribution import ErrorDistribution
from mosaik_digmm.errors import InputError


@dataclass(frozen=True)
class Prediction:
    """Distributions of the forecast error for some sites, and for their total.

    The shapes are those of a run. For one step, leave out the axis of the steps.

    Attributes
    ----------
    sites
        The sites' names.
    errors
        (step, site), in MW. A site with no forecast is NaN.
    pool
        (step,): the error of the sum over the sites that have a forecast. It is NaN while the sum
        cannot be had.
    degraded
        (step, site): whether a fault has left the MP without the others' data.
    hours
        The steps' time stamps, or else their counts from 0. None for one step.
    scenarios_mw
        (step, draw, site): trajectories of infeed, if draws were asked for.
    weights
        (draw,): their probabilities, or None if all are equally likely.
    step_minutes
        The length of a step.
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

    def quantiles(self, levels: ArrayLike, of: str = "power") -> pd.DataFrame:
        """A table in MW, with a row for each time and site and a column for each level.

        Parameters
        ----------
        levels
            Probabilities, such as [0.1, 0.5, 0.9].
        of
            "power", where a load is positive as in its files, or "error": infeed less forecast.

        Examples
        --------
        >>> import mosaik_digmm as digmm
        >>> wind = digmm.synthetic_wind(3, 1000)
        >>> found = digmm.Scheme(wind.rating_mw).run(wind.forecast_mw, wind.actual_mw)
        >>> table = found.quantiles([0.1, 0.9])
        >>> table.index.names, list(table.columns)
        (FrozenList(['time', 'site']), [0.1, 0.9])
        """
        if of not in ("power", "error"):
            raise InputError(f"of is {of!r}. Write 'power' or 'error'.")
        errors, levels = self.errors[..., None], np.ravel(levels).astype(float)
        values_mw = errors.power_quantile(levels) if of == "power" else errors.quantile(levels)
        index = pd.Index(self.sites, name="site")
        if self.hours is not None:
            index = pd.MultiIndex.from_product([self.hours, self.sites], names=["time", "site"])
        return pd.DataFrame(values_mw.reshape(-1, len(levels)), index, levels)
