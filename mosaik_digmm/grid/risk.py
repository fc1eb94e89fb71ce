"""The chance that a feeder leaves its limits, from joint scenarios of the wind."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mosaik_digmm.errors import InputError
from mosaik_digmm.grid.feeder import Feeder
from mosaik_digmm.grid.flow import BatchFlow
from mosaik_digmm.grid.reference import BRANCH_TABLES

HAZARDS = ("overvoltage", "undervoltage", "overload")


class GridRisk:
    """Power flows over draws of the wind, checked against a feeder's limits.

    `limits` lists what is checked: one row with `element`, `index` and `hazard` for each bus's
    over- and undervoltage, and for each line's and transformer's overload.
    """

    def __init__(self, feeder: Feeder) -> None:
        self._feeder, self._flow = feeder, BatchFlow(feeder)
        net = feeder.net
        rows = [("bus", index, hazard) for hazard in HAZARDS[:2] for index in net.bus.index]
        rows += [
            (table, index, HAZARDS[2]) for table in BRANCH_TABLES for index in net[table].index
        ]
        self.limits = pd.DataFrame(rows, columns=["element", "index", "hazard"])
        self._hazard_starts = [len(net.bus), 2 * len(net.bus)]

    def margins(self, wind_mw: ArrayLike, load_scale: ArrayLike = 1.0) -> np.ndarray:
        """How far each draw (draw, site) goes beyond each limit, as a share of it: (draw, limit).

        Within a limit is negative. An unsupplied element is NaN, and so is all of a diverged draw.
        The draws are infeed, so a load is negative. NaN counts as 0.
        """
        wind_mw, feeder = np.nan_to_num(np.asarray(wind_mw, dtype=float)), self._feeder
        if wind_mw.ndim != 2 or wind_mw.shape[1] != len(feeder.buses) or not len(wind_mw):
            raise InputError(
                f"wind_mw has shape {wind_mw.shape}. Give (draws, {len(feeder.buses)})."
            )
        flows = self._flow.solve(wind_mw, np.broadcast_to(load_scale, len(wind_mw)))
        return np.hstack(
            [
                flows.vm_pu / feeder.vm_max_pu - 1,
                1 - flows.vm_pu / feeder.vm_min_pu,
                flows.loading_percent / feeder.loading_max_percent - 1,
            ]
        )

    def probabilities(
        self, wind_mw: ArrayLike, load_scale: float = 1.0
    ) -> tuple[np.ndarray, dict[str, float]]:
        """Return the share of draws beyond each limit, and beyond any of each hazard.

        The second also has "diverged", and "any", in which a diverged draw counts as beyond.
        """
        margins = self.margins(wind_mw, load_scale)
        beyond, diverged = margins > 0, np.isnan(margins).all(axis=1)
        kinds = np.split(beyond, self._hazard_starts, axis=1)
        shares = {name: kind.any(axis=1).mean() for name, kind in zip(HAZARDS, kinds, strict=True)}
        shares |= {"diverged": diverged.mean(), "any": (beyond.any(axis=1) | diverged).mean()}
        return beyond.mean(axis=0), {name: float(share) for name, share in shares.items()}
