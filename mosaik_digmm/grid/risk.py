"""The chance that a feeder leaves its limits, from joint scenarios of the wind."""

import statistics
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mosaik_digmm.common.clock import checked_step
from mosaik_digmm.errors import InputError, listing
from mosaik_digmm.grid.cases import Cases
from mosaik_digmm.grid.checks import warn_of_network
from mosaik_digmm.grid.curtailment import curtailed_mw
from mosaik_digmm.grid.feeder import Feeder
from mosaik_digmm.grid.model import GridModel


class Risk:
    """What the draws of one or more steps do to a feeder. A step's `draws` cases are adjacent."""

    def __init__(self, grid: GridModel, cases: Cases, draws: int) -> None:
        self._grid, self._cases, self._draws = grid, cases, draws
        self.outcomes = grid.outcomes(cases)

    def _mean_by_step(self, by_case: np.ndarray) -> np.ndarray:
        return by_case.reshape(-1, self._draws, *by_case.shape[1:]).mean(axis=1)

    @cached_property
    def by_limit(self) -> np.ndarray:
        """The probability (step, limit) of going beyond each limit."""
        return self._mean_by_step(self.outcomes.beyond)

    @cached_property
    def by_hazard(self) -> dict[str, np.ndarray]:
        """The probability (step,) of each hazard anywhere, of "diverged", and of "any" of these."""
        beyond, spans = self.outcomes.beyond, self._grid.limits.by_hazard
        masks = {name: np.any(beyond[:, span], axis=1) for name, span in spans.items()}
        masks |= {"diverged": self.outcomes.diverged, "any": self.outcomes.fails}
        return {name: self._mean_by_step(mask) for name, mask in masks.items()}

    def usual_outage(self, step: int, limit: int) -> int:
        """The one that is most often the worst for a limit, among the draws that break it."""
        draws = slice(step * self._draws, (step + 1) * self._draws)
        is_beyond = self.outcomes.beyond[draws, limit]
        return statistics.mode(self.outcomes.contingencies[draws, limit][is_beyond])

    @cached_property
    def cut_mw(self) -> np.ndarray:
        """The MW (case, site) to be cut, by the feeder's rule or else by "effective"."""
        fails, rule = self.outcomes.fails, self._grid.feeder.curtailment
        cut_mw = np.zeros(self._cases.infeed_mw.shape)
        cut_mw[fails] = curtailed_mw(self._grid, self._cases.take(fails), rule)
        return cut_mw

    def site_curtailment(self) -> tuple[np.ndarray, np.ndarray]:
        """The probability that a site is curtailed, and the expected MW, both (step, site)."""
        return self._mean_by_step(self.cut_mw > 0), self._mean_by_step(self.cut_mw)

    def total_curtailment(self) -> tuple[np.ndarray, np.ndarray]:
        """The same (step,) for all sites together."""
        total_mw = self.cut_mw.sum(axis=1)
        return self._mean_by_step(total_mw > 0), self._mean_by_step(total_mw)


class GridRisk:
    """Power flows over draws of the wind, checked against a feeder's limits.

    Its table `limits` has a row with `element`, `index` and `hazard` for each bus's over- and
    undervoltage, and for the overload of each line, transformer and rated switch. Those of the
    voltage rise and of the contingencies follow, if the feeder has them.

    Parameters
    ----------
    feeder
        The network, its sites and its limits.
    step_minutes
        Profiles are read as their mean over so long, from a method's `time` on: one time, or one
        for each draw.
    """

    def __init__(self, feeder: Feeder, step_minutes: int = 60) -> None:
        feeder = replace(feeder)  # checks it again, as its network may have been changed since
        self._model = GridModel(feeder)
        self.limits = self._model.limits.table
        self._step = pd.Timedelta(minutes=checked_step(step_minutes))

    def _assess(self, cases: Cases, draws: int | None = None) -> Risk:
        """Solve cases from `_model.cases`: `draws` for each step, or else all for one step."""
        return Risk(self._model, cases, draws or cases.size)

    def _ratings_mw(self) -> list[float]:
        feeder = self._model.feeder
        ratings = {} if feeder.rating_mw is None else feeder.rating_mw
        for site, kind in zip(feeder.buses, feeder._site_kinds, strict=True):
            scales = feeder.control.mode(site) in ("cos_phi_p", "q_u") and kind != "load"
            if site not in ratings and (scales or kind in feeder._series.followed):
                raise InputError(
                    f"cos phi(P), Q(U) and follow_fleet need the rating of '{site}'. Give "
                    "rating_mw to the Feeder."
                )
        return [ratings.get(site, 0.0) for site in feeder.buses]

    def _cases(self, wind_mw: ArrayLike, load_scale: ArrayLike, time: Any) -> Cases:
        feeder, rating_mw = self._model.feeder, self._ratings_mw()
        if isinstance(wind_mw, pd.DataFrame) and wind_mw.columns.isin(list(feeder.buses)).any():
            if lacking := [site for site in feeder.buses if site not in wind_mw]:
                raise InputError(f"wind_mw has no column {listing(lacking)}. Add it.")
            wind_mw = wind_mw[[*feeder.buses, *wind_mw.columns.difference(list(feeder.buses))]]
        wind_mw = np.asarray(wind_mw, dtype=float)
        if wind_mw.ndim != 2 or wind_mw.shape[1] != len(feeder.buses) or not len(wind_mw):
            raise InputError(
                f"wind_mw has shape {wind_mw.shape}. Give (draws, {len(feeder.buses)})."
            )
        if time is not None:
            times = pd.DatetimeIndex(time if np.ndim(time) else [time])
            if len(times) not in (1, len(wind_mw)):
                raise InputError(f"Give one time, or one for each of the {len(wind_mw)} draws.")
            levels = feeder._series.levels(times, self._step)[0]
        else:
            levels = self._model.flow.nominal_levels[:, : feeder._series.timed_width]
            if levels.size:
                warn_of_network(
                    "The feeder has profiles, but no time is given, so its elements stay at the "
                    "network's own values. Give time, or own_profiles='none' to the Feeder."
                )
        return self._model.cases(wind_mw, rating_mw, load_scale, levels)

    def margins(
        self, wind_mw: ArrayLike, load_scale: ArrayLike = 1.0, time: Any = None
    ) -> np.ndarray:
        """How far each draw (draw, site) goes beyond each limit, as a share of it: (draw, limit).

        Within a limit is negative. An unsupplied element is NaN, and so is all of a diverged draw.
        A voltage rise's margin is a share of the nominal voltage.
        The draws are infeed, so a load is negative. NaN counts as 0. A table's columns are matched
        to the sites by name.
        """
        return self._model.margins(self._cases(wind_mw, load_scale, time))

    def probabilities(
        self, wind_mw: ArrayLike, load_scale: float = 1.0, time: Any = None
    ) -> tuple[np.ndarray, dict[str, float]]:
        """Return the share of draws beyond each limit, and beyond any of each hazard.

        The second also has "diverged", and "any", in which a diverged draw counts as beyond.
        """
        risk = self._assess(self._cases(wind_mw, load_scale, time))
        return risk.by_limit[0], {name: float(p[0]) for name, p in risk.by_hazard.items()}

    def curtailment(
        self, wind_mw: ArrayLike, load_scale: ArrayLike = 1.0, time: Any = None
    ) -> np.ndarray:
        """The MW (draw, site) to be cut, by the feeder's rule or else by "effective"."""
        return self._assess(self._cases(wind_mw, load_scale, time)).cut_mw
