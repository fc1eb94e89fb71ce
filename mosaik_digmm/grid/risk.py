"""The chance that a feeder leaves its limits, from joint scenarios of the wind."""

from dataclasses import replace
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


class GridRisk:
    """Power flows over draws of the wind, checked against a feeder's limits.

    Its table `limits` has a row with `element`, `index` and `hazard` for each bus's over- and
    undervoltage, and for each line's and transformer's overload. Those of the voltage rise and of
    the contingencies follow, if the feeder has them.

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
        self._grid, self._step = GridModel(feeder), pd.Timedelta(minutes=checked_step(step_minutes))
        self.limits = self._grid.limits.table
        ratings = {} if feeder.rating_mw is None else feeder.rating_mw
        self._rating_mw = [ratings.get(site, 0.0) for site in feeder.buses]
        for site, kind in zip(feeder.buses, feeder._site_kinds, strict=True):
            scales = feeder.control.mode(site) in ("cos_phi_p", "q_u") and kind != "load"
            if site not in ratings and (scales or kind in feeder.follow_fleet):
                raise InputError(
                    f"cos phi(P), Q(U) and follow_fleet need the rating of '{site}'. Give "
                    "rating_mw to the Feeder."
                )

    def _cases(self, wind_mw: ArrayLike, load_scale: ArrayLike, time: Any) -> Cases:
        feeder = self._grid.feeder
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
            levels = self._grid.flow.nominal_levels[:, : feeder._series.timed_width]
            if levels.size:
                warn_of_network(
                    "The feeder has profiles, but no time is given, so its elements stay at the "
                    "network's own values. Give time, or own_profiles='none' to the Feeder."
                )
        return self._grid.cases(wind_mw, self._rating_mw, load_scale, levels)

    def margins(
        self, wind_mw: ArrayLike, load_scale: ArrayLike = 1.0, time: Any = None
    ) -> np.ndarray:
        """How far each draw (draw, site) goes beyond each limit, as a share of it: (draw, limit).

        Within a limit is negative. An unsupplied element is NaN, and so is all of a diverged draw.
        A voltage rise's margin is a share of the nominal voltage.
        The draws are infeed, so a load is negative. NaN counts as 0. A table's columns are matched
        to the sites by name.
        """
        return self._grid.margins(self._cases(wind_mw, load_scale, time))

    def probabilities(
        self, wind_mw: ArrayLike, load_scale: float = 1.0, time: Any = None
    ) -> tuple[np.ndarray, dict[str, float]]:
        """Return the share of draws beyond each limit, and beyond any of each hazard.

        The second also has "diverged", and "any", in which a diverged draw counts as beyond.
        """
        outcomes = self._grid.outcomes(self._cases(wind_mw, load_scale, time))
        shares = {name: float(mask.mean()) for name, mask in self._grid.hazards(outcomes).items()}
        return outcomes.beyond.mean(axis=0), shares

    def curtailment(
        self, wind_mw: ArrayLike, load_scale: ArrayLike = 1.0, time: Any = None
    ) -> np.ndarray:
        """The MW (draw, site) to be cut, by the feeder's rule or else by "effective"."""
        cases = self._cases(wind_mw, load_scale, time)
        return curtailed_mw(self._grid, cases, self._grid.feeder.curtailment)
