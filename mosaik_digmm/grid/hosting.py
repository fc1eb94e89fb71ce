"""The largest DWG ratings that a feeder takes at a stated risk."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse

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
    loads: Collection[str] = (),
) -> HostingLimit:
    """Scale the draws (draw, site) until more than `risk` of them break a limit, or diverge.

    The draws are infeed, and those of the sites in `loads` stay as they are. A limit that the same
    load breaks without any generation counts only if the generation makes it worse.
    """
    is_load = np.array([site in loads for site in rating_mw])

    def allowed(block: slice) -> np.ndarray:
        cases = np.column_stack([load_scale[block], np.nan_to_num(wind_mw[block]) * is_load])
        distinct, case_of = np.unique(cases, axis=0, return_inverse=True)
        calm = grid.margins(distinct[:, 1:], distinct[:, 0])
        if np.isnan(calm).all(axis=1).any():
            raise InputError("The power flow diverges without any wind. Lower the load.")
        return np.where(calm >= 0, calm + _FLOW_ERROR, 0)[case_of]

    # Sparse, since few limits are broken without generation.
    blocks = [slice(at, at + _BLOCK_DRAWS) for at in range(0, len(wind_mw), _BLOCK_DRAWS)]
    allowances = [sparse.csr_array(allowed(block)) for block in blocks]

    def culprits(factor: float) -> np.ndarray:
        """The limit that each failing draw breaks most; -1 for one that diverges."""
        found = []
        for block, allowance in zip(blocks, allowances, strict=True):
            infeed_mw = np.where(is_load, 1.0, factor) * wind_mw[block]
            excess = grid.margins(infeed_mw, load_scale[block]) - allowance.toarray()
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
    scaled = {site: fits * rating for site, rating in rating_mw.items() if site not in loads}
    return HostingLimit(scaled, sum(scaled.values()), risk_run, binding)


def worst_case_ratings(
    grid: GridRisk,
    rating_mw: dict[str, float],
    load_scale: np.ndarray,
    load_range_mw: Mapping[str, tuple[float, float]] | None = None,
) -> HostingLimit:
    """The limit with no risk: each DWG off or at its rating, under the lightest or heaviest load.

    All at their ratings need not be the worst, as wind on one branch can lower the voltage on
    another. So for each limit, the DWGs that relieve it are also tried switched off.
    A site in `load_range_mw` is a load, which is at its lightest for "on" and heaviest for "off".
    """
    ranges, count = load_range_mw or {}, len(rating_mw)
    loads = np.unique([load_scale.min(), load_scale.max()])

    def infeed_mw(on: np.ndarray, ratings_mw: dict[str, float]) -> np.ndarray:
        ends = [np.negative(ranges[s]) if s in ranges else (ratings_mw[s], 0.0) for s in rating_mw]
        on_mw, off_mw = np.array(ends, dtype=float).T
        return on * on_mw + ~on * off_mw

    corners = np.ones((1, count), dtype=bool)
    each_off = np.vstack([corners, ~np.eye(count, dtype=bool)])
    for _ in range(_CORNER_ROUNDS):
        wind_mw = np.tile(infeed_mw(corners, rating_mw), (len(loads), 1))
        found = largest_ratings(grid, rating_mw, wind_mw, loads.repeat(len(corners)), 0.0, ranges)
        for load in loads:
            margins = grid.margins(infeed_mw(each_off, found.rating_mw), load)
            corners = np.unique(np.vstack([corners, ~(margins[1:] > margins[0]).T]), axis=0)
    return found
