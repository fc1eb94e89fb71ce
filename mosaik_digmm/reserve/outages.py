"""Forced outages of units and links, and the convolution of a forecast error with other causes."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import fft
from scipy.special import ndtr

from mosaik_digmm.common.distribution import ErrorDistribution
from mosaik_digmm.common.time_series import on_steps

_POINTS = 512  # of the grid in MW on which each step is convolved
_ERROR_LEVELS = np.array([1e-4, 1 - 1e-4])  # what lies beyond is taken as lying there
_SMALLEST_TERM = 1e-7
_CELLS_AT_ONCE = 200_000
# A sample is summed up by its quantiles, which lie closer together in the tails.
_SAMPLE_EDGES = np.concatenate([[0], ndtr(np.linspace(-3.7, 3.7, 299)), [1]])
SAMPLE_LEVELS = (_SAMPLE_EDGES[:-1] + _SAMPLE_EDGES[1:]) / 2


@dataclass(frozen=True)
class Units:
    """By unit: the `loss_mw` if it trips, and the `probability` that a trip draws on reserve.

    The loss is below 0 for one that draws power, such as an exporting link. A unit's column in
    `schedule_mw` takes its place, with the same sign. Units trip independently.
    """

    names: list[str]
    loss_mw: np.ndarray
    probability: np.ndarray
    schedule_mw: pd.DataFrame | None = None

    def losses_mw(self, times: pd.DatetimeIndex) -> np.ndarray:
        """(step, unit)."""
        losses_mw = np.tile(self.loss_mw, (len(times), 1))
        if self.schedule_mw is None:
            return losses_mw
        for name, series in self.schedule_mw.items():
            losses_mw[:, self.names.index(name)] = on_steps(
                series, times, f"The schedule of '{name}'"
            )
        return losses_mw

    def draw_losses_mw(self, losses_mw: np.ndarray, draws: int, seed: int) -> np.ndarray:
        """The total loss (step, draw) from synthetic trips."""
        rng, cells = np.random.default_rng(seed), len(losses_mw) * draws
        total_mw = np.zeros(cells)
        for own_mw, probability in zip(losses_mw.T, self.probability, strict=True):
            tripped = rng.choice(cells, rng.binomial(cells, probability), False, shuffle=False)
            total_mw[tripped] += own_mw[tripped // draws]
        return total_mw.reshape(-1, draws)


def imbalance_quantiles_mw(
    errors: ErrorDistribution, losses_mw: np.ndarray, probability: np.ndarray, levels: np.ndarray
) -> np.ndarray:
    """The quantiles (level, step) of the error (step,) less the units' losses (step, unit)."""
    at_once = max(_CELLS_AT_ONCE // max(_POINTS, len(probability)), 1)
    parts = [slice(start, start + at_once) for start in range(0, len(losses_mw), at_once)]
    found = [
        _with_losses(errors[rows], losses_mw[rows], probability, levels[:, rows]) for rows in parts
    ]
    return np.concatenate(found, axis=1)


def sum_quantiles_mw(
    errors: ErrorDistribution, other_mw: np.ndarray, levels: np.ndarray
) -> np.ndarray:
    """The quantiles (level, step) of the error (step,) plus an independent amount.

    `other_mw` are that amount's quantiles at the SAMPLE_LEVELS.
    """

    def spectrum(width_mw: np.ndarray) -> np.ndarray:
        return fft.rfft(_histogram(other_mw / width_mw, np.diff(_SAMPLE_EDGES)))

    return _convolved(errors, max(-other_mw[0], 0), max(other_mw[-1], 0), spectrum, levels)


def _with_losses(
    errors: ErrorDistribution, losses_mw: np.ndarray, probability: np.ndarray, levels: np.ndarray
) -> np.ndarray:
    def spectrum(width_mw: np.ndarray) -> np.ndarray:
        return _loss_spectrum(losses_mw / width_mw, probability)

    below_mw = _reach_mw(losses_mw.clip(min=0), probability)
    above_mw = _reach_mw((-losses_mw).clip(min=0), probability)
    return _convolved(errors, below_mw, above_mw, spectrum, levels)


def _convolved(
    errors: ErrorDistribution,
    below_mw: np.ndarray | float,
    above_mw: np.ndarray | float,
    other_spectrum: Callable[[np.ndarray], np.ndarray],
    levels: np.ndarray,
) -> np.ndarray:
    """Add what reaches that far below and above 0, and has that spectrum for a width of cells.

    Each step has a grid of its own, so that the result does not depend on the other steps.
    """
    low_mw, high_mw = np.nan_to_num(errors[..., None].quantile(_ERROR_LEVELS)).T
    width_mw = np.maximum(high_mw - low_mw + below_mw + above_mw, 1e-6)[:, None] / (_POINTS - 4)
    edges_mw = (low_mw - below_mw)[:, None] + width_mw * (np.arange(_POINTS + 1) - 2)

    cumulative = errors[..., None].cdf(edges_mw)
    cumulative[edges_mw < low_mw[:, None]], cumulative[edges_mw > high_mw[:, None]] = 0.0, 1.0
    spectrum = fft.rfft(np.diff(cumulative)) * other_spectrum(width_mw)
    cumulative = np.maximum.accumulate(fft.irfft(spectrum).cumsum(axis=1), axis=1)

    cumulative = np.pad(cumulative, ((0, 0), (1, 0)))
    steps = np.arange(len(cumulative))
    cell = ((cumulative < levels[..., None]).sum(axis=2) - 1).clip(0, _POINTS - 1)
    before, after = cumulative[steps, cell], cumulative[steps, cell + 1]
    within = ((levels - before) / np.maximum(after - before, 1e-300)).clip(0, 1)
    quantiles_mw = edges_mw[steps, cell] + within * width_mw[:, 0]
    return np.where(np.isnan(errors.forecast_mw), np.nan, quantiles_mw)


def _reach_mw(losses_mw: np.ndarray, probability: np.ndarray) -> np.ndarray:
    """A total loss that is next to never passed: the mean, six deviations and two large trips."""
    likely_mw = losses_mw @ probability + 6 * np.sqrt(losses_mw**2 @ probability)
    return np.minimum(likely_mw + 2 * losses_mw.max(axis=1), losses_mw.sum(axis=1))


def _loss_spectrum(losses: np.ndarray, probability: np.ndarray) -> np.ndarray:
    """The Fourier transform of the distribution of minus the total loss, in cells of the grid.

    It is the product over the units of 1 - p + p z, where z shifts by the unit's loss. With
    r = p / (1 - p), the logarithm of that is log(1 - p) + r z - (r z)^2 / 2 + ..., and the sum
    of those terms over all units is the transform of one histogram.
    """
    ratio, histogram = probability / (1 - probability), np.zeros((len(losses), _POINTS))
    power = 1
    while (counts := ratio**power > _SMALLEST_TERM).any():
        terms = -((-ratio[counts]) ** power) / power
        histogram += _histogram(-power * losses[:, counts], terms)
        power += 1
    transform = fft.rfft(histogram)
    return np.exp(transform - transform[:, :1])  # the constant makes the probabilities add up to 1


def _histogram(places: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(step, cell). Each weight is shared by the two cells beside its place (step, weight)."""
    histogram, left = np.zeros(len(places) * _POINTS), np.floor(places)
    rows = np.arange(len(places))[:, None] * _POINTS
    for cell, share in ((left, 1 + left - places), (left + 1, places - left)):
        cells = rows + cell.astype(int) % _POINTS
        histogram += np.bincount(cells.ravel(), (weights * share).ravel(), len(histogram))
    return histogram.reshape(-1, _POINTS)
