"""Joint scenarios step by step, for whoever has every site's distribution and power."""

import numpy as np
from numpy.typing import ArrayLike

from mosaik_digmm.common.clock import Clock, checked_step, whole_steps
from mosaik_digmm.common.distribution import ErrorDistribution
from mosaik_digmm.errors import InputError
from mosaik_digmm.scheme.trajectories.schaake_shuffle import SchaakeShuffle


class JointScenarios:
    """Trajectories that keep each site's distribution, and the dependence of sites and steps.

    Draw k of a step goes on from draw k of the step before, if both ask for as many.

    Parameters
    ----------
    site_count
        The length of each step's arrays.
    lead_hours
        The dependence is learnt from outcomes that are at least so old.
    seed
        The same seed gives the same draws.
    step_minutes
        5, 10, 15, 20, 30 or 60.
    """

    def __init__(
        self, site_count: int, lead_hours: float = 24, seed: int = 0, step_minutes: int = 60
    ) -> None:
        if site_count < 1 or lead_hours <= 0:
            raise InputError(
                f"Joint scenarios for {site_count} sites at lead_hours={lead_hours} are "
                "impossible. Give 1 or more sites, and a lead above 0."
            )
        self._site_count, self._step_minutes = site_count, checked_step(step_minutes)
        self._lead_steps = whole_steps(lead_hours, step_minutes, "lead_hours")
        clock = Clock(self._step_minutes, lead_hours)
        self._shuffle, self._step = SchaakeShuffle(site_count, clock, seed), 0

    @property
    def correlation(self) -> np.ndarray:
        """The correlation matrix of the sites' normal scores, as learnt so far."""
        return self._shuffle.correlation()

    def step(
        self,
        errors: ErrorDistribution,
        actual_mw: ArrayLike,
        draws: int,
        lead_hours: float | None = None,
    ) -> np.ndarray:
        """Return infeed in MW (draws, sites) for the next step; NaN for a site with no forecast.

        `actual_mw` is that same step's power, which is held back by the lead. Behind a gate, give
        each step's own `lead_hours`.
        """
        actual_mw = np.asarray(actual_mw, dtype=float)
        if not errors.shape == actual_mw.shape == (self._site_count,):
            raise InputError(f"Give one step's errors and power for {self._site_count} sites.")
        lead = self._lead_steps
        if lead_hours is not None:
            lead = whole_steps(lead_hours, self._step_minutes, "lead_hours")
        step, dues = self._step, np.array([self._step - lead])
        drawn_mw = self._shuffle.advance(step, errors[None], actual_mw[None], dues, draws)
        self._step += 1
        return drawn_mw[0]
