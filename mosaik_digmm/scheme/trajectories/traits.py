"""What matters about a trajectory as a whole. Steps are on the first axis, and NaN counts as 0."""

import numpy as np


def largest_ramp_mw(power_mw: np.ndarray, per_hour: int) -> np.ndarray:
    """The largest change in an hour of the sum over the last axis."""
    change_mw = np.nansum(power_mw[per_hour:] - power_mw[:-per_hour], axis=-1)
    return np.abs(change_mw).max(axis=0, initial=0.0)


def stored_mwh(error_mw: np.ndarray, per_hour: int) -> np.ndarray:
    """The charge and headroom (direction, ...) with which lossless storage absorbs all errors."""
    running_mwh = np.cumsum(np.where(np.isnan(error_mw), 0, error_mw), axis=0) / per_hour
    return np.array([0 - running_mwh.min(axis=0, initial=0), running_mwh.max(axis=0, initial=0)])
