"""A few weighted trajectories in place of many."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from mosaik_digmm.errors import InputError
from mosaik_digmm.reserve.storage import checked_trajectories
from mosaik_digmm.scheme.prediction import Prediction
from mosaik_digmm.scheme.trajectories.traits import largest_ramp_mw, stored_mwh

_TAIL = 0.05
_MOST_PATHS = 10_000  # their distances take 800 MB
_BISECTIONS = 40


def reduce_scenarios(prediction: Prediction, count: int = 10) -> tuple[Prediction, pd.DataFrame]:
    """Put a few weighted trajectories in place of many.

    The first and last are the means of the 5 % with the least and the most energy. The others are
    chosen by forward selection (Heitsch and Roemisch, 2003), and shifted so that each site and step
    keeps its mean.

    Parameters
    ----------
    prediction
        For a block or a day, with `scenarios_mw` (step, draw, site).
    count
        How many trajectories to keep.

    Returns
    -------
    The prediction with `scenarios_mw` (step, count, site) and `weights` (count,), and a table of
    traits of the fleet's sum, `full` and `reduced`.
    """
    trajectories_mw, per_hour = checked_trajectories(prediction)
    total = trajectories_mw.shape[1]
    in_tail = max(round(_TAIL * total), 1)
    if prediction.weights is not None or total > _MOST_PATHS:
        raise InputError(f"Give equally likely scenarios as drawn, up to {_MOST_PATHS:,} of them.")
    if not 3 <= count <= total - 2 * in_tail + 2:
        raise InputError(
            f"{total} scenarios cannot be reduced to {count}. Keep at least 3, for the two tails "
            "and the rest, and at most nine tenths of them."
        )
    errors = prediction.errors
    error_mw = np.nan_to_num(trajectories_mw - errors.forecast_mw[:, None])
    order = error_mw.sum(axis=(0, 2)).argsort()
    lowest, middle, highest = np.split(order, [in_tail, total - in_tail])
    chosen, members = _forward_selection(error_mw[:, middle], count - 2)
    ends = errors.lowest_mw[:, None], errors.highest_mw[:, None]
    kept_mw = _shifted_to(
        trajectories_mw[:, middle].mean(axis=1),
        trajectories_mw[:, middle[chosen]],
        members / len(middle),
        ends,
    )
    tails_mw = [trajectories_mw[:, tail].mean(axis=1, keepdims=True) for tail in (lowest, highest)]
    reduced = replace(
        prediction,
        scenarios_mw=np.concatenate([tails_mw[0], kept_mw, tails_mw[1]], axis=1),
        weights=np.array([in_tail, *members, in_tail]) / total,
    )
    traits = {"full": _traits(prediction, per_hour), "reduced": _traits(reduced, per_hour)}
    return reduced, pd.DataFrame(traits)


def _forward_selection(error_mw: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The trajectories that are chosen, in order, and how many each stands for.

    Trajectories are near if the sites' errors are, and also the running sum, which storage feels.
    """
    by_site = error_mw.swapaxes(0, 1).reshape(error_mw.shape[1], -1)
    running = error_mw.sum(axis=2).cumsum(axis=0).T
    points = np.hstack(
        [part / (np.sqrt(part.var(axis=0).sum()) or 1) for part in (by_site, running)]
    )
    distances, nearest, chosen = cdist(points, points), np.full(len(points), np.inf), list[int]()
    for _ in range(count):
        left = np.minimum(distances, nearest).sum(axis=1)
        left[chosen] = np.inf
        chosen.append(int(left.argmin()))
        nearest = np.minimum(nearest, distances[chosen[-1]])
    owners = distances[chosen].argmin(axis=0)
    owners[chosen] = range(count)  # each stands for itself, even among equal trajectories
    rising = np.argsort(chosen)
    return np.array(chosen)[rising], np.bincount(owners)[rising]


def _shifted_to(
    mean_mw: np.ndarray,
    trajectories_mw: np.ndarray,
    weights: np.ndarray,
    ends: tuple[np.ndarray, ...],
) -> np.ndarray:
    """Shift all draws alike in each step and site, within the ends, until they have that mean."""
    low, high = ends[0] - ends[1], ends[1] - ends[0]
    for _ in range(_BISECTIONS):
        shifted_mw = (trajectories_mw + (low + high) / 2).clip(*ends)
        short = (weights @ shifted_mw < mean_mw)[:, None]
        low, high = np.where(short, (low + high) / 2, low), np.where(short, high, (low + high) / 2)
    return shifted_mw


def _traits(prediction: Prediction, per_hour: int) -> dict[str, float]:
    trajectories_mw = prediction.scenarios_mw
    assert trajectories_mw is not None
    count = trajectories_mw.shape[1]
    weights = np.full(count, 1 / count) if prediction.weights is None else prediction.weights
    total_mw = np.nansum(trajectories_mw, axis=2)
    energy_mwh = total_mw.sum(axis=0) / per_hour
    error_mw = np.nansum(trajectories_mw - prediction.errors.forecast_mw[:, None], axis=2)
    up_mwh, down_mwh = stored_mwh(error_mw, per_hour)

    def upper_tail(values: np.ndarray) -> float:
        order = np.argsort(-values)
        return (
            np.diff(np.minimum(weights[order].cumsum(), _TAIL), prepend=0) @ values[order] / _TAIL
        )

    def spread(values: np.ndarray) -> float:
        return np.sqrt(np.mean((values - (values @ weights)[..., None]) ** 2 @ weights))

    return {
        "energy_mean_mwh": weights @ energy_mwh,
        "energy_spread_mwh": spread(energy_mwh),
        "energy_lowest_5_percent_mwh": -upper_tail(-energy_mwh),
        "energy_highest_5_percent_mwh": upper_tail(energy_mwh),
        "step_spread_mw": spread(total_mw),
        "largest_ramp_mean_mw": weights @ largest_ramp_mw(trajectories_mw, per_hour),
        "store_up_highest_5_percent_mwh": upper_tail(up_mwh),
        "store_down_highest_5_percent_mwh": upper_tail(down_mwh),
    }
