"""Synthetic wind for trying things out. It is no evidence of how a model does on real sites."""

import itertools

import numpy as np
import pandas as pd
from scipy.special import expit

from mosaik_digmm._plumbing.memory import require_memory
from mosaik_digmm.common.clock import checked_step
from mosaik_digmm.common.series import WindData
from mosaik_digmm.errors import InputError

_CELL_BYTES, _PAIR_BYTES = 64, 48  # at the peak, per site and hour, and per pair of sites


def synthetic_wind(
    site_count: int, hours: int, *, seed: int = 0, rating_mw: float = 1.0, step_minutes: int = 60
) -> WindData:
    """Seeded synthetic power and day-ahead forecasts, correlated in time and space.

    Sites lie at random in a square. Wind speed is a part that the forecast sees, plus a part
    that it does not, put through a power curve.

    Parameters
    ----------
    site_count, hours
        More hours extend the same series.
    seed
        The same seed gives the same data.
    rating_mw
        Of each site.
    step_minutes
        5, 10, 15, 20, 30 or 60.
    """
    if site_count < 1 or hours < 1:
        raise InputError("Synthetic wind needs at least one site and one hour.")
    per_hour = 60 // checked_step(step_minutes)
    steps = hours * per_hour
    require_memory(
        site_count * (_CELL_BYTES * steps + _PAIR_BYTES * site_count),
        f"Synthetic wind for {site_count:,} sites and {hours:,} hours",
        "Use fewer sites or hours.",
    )
    layout, *streams = np.random.default_rng(seed).spawn(5)
    places = layout.random((site_count, 2))
    distance = np.linalg.norm(places[:, None] - places, axis=2)

    def field(rng: np.random.Generator, persistence: float, reach: float) -> np.ndarray:
        persistence **= 1 / per_hour
        mixing = np.linalg.cholesky(np.exp(-distance / reach) + 1e-9 * np.eye(site_count))
        shocks = rng.standard_normal((steps, site_count)) @ mixing.T
        return _persist(shocks, persistence)

    def power_pu(speed_m_s: np.ndarray) -> np.ndarray:
        return np.clip(1.06 * expit((speed_m_s - 8.5) / 1.5) - 0.04, 0, 1)

    daily = 0.5 * np.sin(np.arange(steps) / per_hour * (2 * np.pi / 24))[:, None]
    seen = 7.3 + 2.6 * field(streams[0], 0.97, 4.0) + daily
    missed = 1.0 * field(streams[1], 0.85, 1.0) + 0.3 * field(streams[2], 0.2, 0.1)
    sites = [f"synthetic{number:02d}" for number in range(1, site_count + 1)]
    index = pd.date_range(
        "2024-01-01", periods=steps, freq=pd.Timedelta(minutes=step_minutes), name="time"
    )
    actual, forecast = (
        pd.DataFrame(rating_mw * power_pu(speed), index, sites)
        for speed in (seen + missed, seen + 0.5 * field(streams[3], 0.7, 0.2))
    )
    ratings = pd.Series(float(rating_mw), sites)
    return WindData(actual, forecast, ratings, (f"Synthetic wind, seed {seed}",))


def _persist(shocks: np.ndarray, persistence: float) -> np.ndarray:
    """An AR(1) series of unit variance. scipy.signal has one, but takes a second to import."""
    series = np.sqrt(1 - persistence**2) * shocks
    for before, row in itertools.pairwise(series):
        row += persistence * before
    return series
