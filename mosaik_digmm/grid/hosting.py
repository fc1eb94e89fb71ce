"""The largest DWG ratings that a feeder takes at a stated risk."""

from dataclasses import dataclass

import numpy as np

from mosaik_digmm.errors import InputError
from mosaik_digmm.grid.risk import GridRisk

_RESOLUTION = 1e-3
_MAX_DOUBLINGS = 30
_BLOCK_DRAWS = 4000
_CORNER_ROUNDS = 3
_FLOW_ERROR = 1e-5  # two solutions of one case differ by less than this share of a limit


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

    A limit that the same load breaks without any wind counts only if the wind makes it worse.
    """
    levels, level_of = np.unique(load_scale, return_inverse=True)
    calm = grid.margins(np.zeros((len(levels), len(rating_mw))), levels)
    if np.isnan(calm).all(axis=1).any():
        raise InputError("The power flow diverges without any wind. Lower the load.")
    allowed = np.where(calm >= 0, calm + _FLOW_ERROR, 0)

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


def worst_case_ratings(
    grid: GridRisk, rating_mw: dict[str, float], load_scale: np.ndarray
) -> HostingLimit:
    """The limit with no risk: each DWG off or at its rating, under the lightest or heaviest load.

    All at their ratings need not be the worst, as wind on one branch can lower the voltage on
    another. So for each limit, the DWGs that relieve it are also tried switched off.
    """
    loads, count = np.unique([load_scale.min(), load_scale.max()]), len(rating_mw)
    corners = np.ones((1, count), dtype=bool)
    for _ in range(_CORNER_ROUNDS):
        wind_mw = np.tile(corners * list(rating_mw.values()), (len(loads), 1))
        found = largest_ratings(grid, rating_mw, wind_mw, loads.repeat(len(corners)), 0.0)
        full_mw = np.array(list(found.rating_mw.values()))
        for load in loads:
            margins = grid.margins(full_mw * np.vstack([np.ones(count), 1 - np.eye(count)]), load)
            corners = np.unique(np.vstack([corners, ~(margins[1:] > margins[0]).T]), axis=0)
    return found
