"""The largest DWG ratings that a feeder takes at a stated risk."""

from dataclasses import dataclass

import numpy as np

from mosaik_digmm.errors import InputError
from mosaik_digmm.grid.risk import GridRisk

_RESOLUTION = 1e-3
_MAX_DOUBLINGS = 30
_BLOCK_DRAWS = 4000


@dataclass(frozen=True)
class HostingLimit:
    """Ratings that keep their proportions, the risk that they run, and the limit that binds."""

    rating_mw: dict[str, float]
    total_mw: float
    risk: float
    binding: str


def largest_ratings(
    grid: GridRisk,
    rating_mw: dict[str, float],
    wind_mw: np.ndarray,
    load_scale: np.ndarray,
    risk: float,
) -> HostingLimit:
    """Scale the draws (draw, site) until more than `risk` of them break a limit, or diverge.

    A limit that the same load breaks without any wind is not held against the wind.
    """
    levels, level_of = np.unique(load_scale, return_inverse=True)
    calm = grid.margins(np.zeros((len(levels), len(rating_mw))), levels)
    if np.isnan(calm).all(axis=1).any():
        raise InputError("The power flow diverges without any wind. Lower the load.")
    allowed = np.fmax(calm, 0) + 1e-9

    def culprits(factor: float) -> np.ndarray:
        """The limit that each failing draw breaks most; -1 for one that diverges."""
        found = []
        for at in range(0, len(wind_mw), _BLOCK_DRAWS):
            block = slice(at, at + _BLOCK_DRAWS)
            excess = grid.margins(factor * wind_mw[block], load_scale[block])
            excess -= allowed[level_of[block]]
            diverged = np.isnan(excess).all(axis=1)
            worst = np.nan_to_num(excess, nan=-1).argmax(axis=1)
            found.append(np.where(diverged, -1, worst)[diverged | (excess > 0).any(axis=1)])
        return np.concatenate(found)

    fits, fails, risk_run, failing = 0.0, np.inf, 0.0, np.array([-1])
    for _ in range(2 * _MAX_DOUBLINGS):
        factor = (fits + fails) / 2 if fails < np.inf else max(2 * fits, 1.0)
        broken = culprits(factor)
        if len(broken) <= risk * len(wind_mw):
            fits, risk_run = factor, len(broken) / len(wind_mw)
        else:
            fails, failing = factor, broken
        if fits >= fails * (1 - _RESOLUTION):
            break
        if fits > 2**_MAX_DOUBLINGS:
            raise InputError(
                "No rating breaks a limit: the DWGs are at the slack bus, or too seldom running "
                "for this risk. Check the buses, or lower the risk."
            )
    binding = "the power flow diverges"
    if (limit := np.bincount(failing + 1).argmax() - 1) >= 0:
        element, index, hazard = grid.limits.iloc[limit]
        binding = f"{hazard} at {element} {index}"
    scaled = {site: fits * rating for site, rating in rating_mw.items()}
    return HostingLimit(scaled, sum(scaled.values()), risk_run, binding)
