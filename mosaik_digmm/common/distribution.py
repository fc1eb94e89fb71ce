"""The one distribution type that crosses every boundary."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mosaik_digmm.common.kinds import LARGEST_PER_RATING, LOAD
from mosaik_digmm.errors import InputError, warn
from mosaik_digmm.estimators.quantiles import (
    do_knots_fall,
    knot_positions,
    read_levels,
    read_quantiles,
)

_TAIL = [0, 1e-4, 5e-4, 1e-3, 0.0025, 0.005, 0.01, 0.015, 0.025, 0.035, 0.05, 0.075]
_LOWER = np.concatenate([_TAIL, np.arange(2, 10) / 20])
LEVELS = np.concatenate([_LOWER, [0.5], 1 - _LOWER[::-1]]).round(6)
"""The levels at which every model gives its quantiles."""


class ErrorDistribution:
    """The distribution of a forecast error, power minus forecast, in MW; or an array of them.

    The quantile function is linear between its knots, and is then cut off where power would leave
    its range. What is cut off is the mass at 0 and at the rating. The methods' arguments broadcast
    against the array, as in scipy.stats. An entry with no forecast is NaN, and so is all that
    follows from it.

    Parameters
    ----------
    forecast_mw, rating_mw
        In the array's shape (...).
    knots_mw, levels
        The errors (..., K) that are not exceeded with the probabilities (K,). Both rise,
        and the levels run from 0 to 1.
    lowest_mw, highest_mw
        The range of the infeed, by default 0 and the rating. A load is negative infeed: its
        forecast is below 0, and more load than forecast is a negative error, like a lack of wind.

    Examples
    --------
    >>> even = ErrorDistribution(1.0, 10.0, knots_mw=[-2.0, 2.0], levels=[0, 1])
    >>> float(even.quantile(0.75)), float(even.mass_at_zero)
    (1.0, 0.25)
    """

    def __init__(
        self,
        forecast_mw: ArrayLike,
        rating_mw: ArrayLike,
        knots_mw: ArrayLike,
        levels: ArrayLike = LEVELS,
        lowest_mw: ArrayLike = 0.0,
        highest_mw: ArrayLike | None = None,
    ) -> None:
        self.forecast_mw = np.asarray(forecast_mw, dtype=float)
        self.rating_mw, self.lowest_mw = self._for_each(rating_mw), self._for_each(lowest_mw)
        self.highest_mw = self.rating_mw if highest_mw is None else self._for_each(highest_mw)
        self.knots_mw = np.asarray(knots_mw, dtype=float)
        self.levels = np.asarray(levels, dtype=float)
        if self.levels is not LEVELS:
            _check_levels(self.levels)
        if self.knots_mw.shape != (*self.shape, len(self.levels)):
            raise InputError(
                f"knots_mw has shape {self.knots_mw.shape}. Give {len(self.levels)} knots, one "
                f"per level, for each forecast in shape {self.shape}."
            )
        if do_knots_fall(self._flat_knots):
            raise InputError("A distribution's quantiles cross. Sort its knots so that they rise.")

    def _for_each(self, values: ArrayLike) -> np.ndarray:
        values = np.asarray(values, dtype=float)
        return values if values.shape == self.shape else np.full(self.shape, values)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the array, without the axis of the knots."""
        return self.forecast_mw.shape

    def __getitem__(self, index: Any) -> "ErrorDistribution":
        parts = index if isinstance(index, tuple) else (index,)
        some = object.__new__(ErrorDistribution)  # a part needs no checks
        some.knots_mw, some.levels = self.knots_mw[(*parts, slice(None))], self.levels
        for name in ("forecast_mw", "rating_mw", *_ENDS):
            setattr(some, name, np.asarray(getattr(self, name)[index]))
        return some

    def __repr__(self) -> str:
        return f"ErrorDistribution(shape={self.shape})"

    @property
    def is_load(self) -> np.ndarray:
        """Where the infeed can only be negative, or goes as far below 0 as that of loads alone."""
        as_loads_mw = -(1 - 1e-9) * LARGEST_PER_RATING[LOAD] * self.rating_mw
        return (self.lowest_mw < 0) & ((self.highest_mw <= 0) | (self.lowest_mw <= as_loads_mw))

    def infeed_mw(self, actual_mw: ArrayLike) -> np.ndarray:
        """Measured power as it counts against `forecast_mw`: within the ends, a load's negative."""
        actual_mw = np.asarray(actual_mw, dtype=float)
        signed_mw = np.where(self.is_load, -actual_mw, actual_mw)
        return np.where(
            np.isfinite(signed_mw), signed_mw.clip(self.lowest_mw, self.highest_mw), np.nan
        )

    def quantile(self, level: ArrayLike) -> np.ndarray:
        """The error in MW that is not exceeded with probability `level`.

        An array of levels broadcasts against the entries, as in NumPy. For several levels at every
        entry, use `Prediction.quantiles`, or add an axis: `errors[..., None].quantile([0.1, 0.9])`.
        """
        if _is_rising_list(level) and self.shape[-1:] == np.shape(level):
            warn(
                f"The {self.shape[-1]} levels are taken one for each entry. {_SEVERAL_LEVELS} If "
                "one for each is meant, give them as a NumPy array."
            )
        entries, found = self._beside_entries(knot_positions(level, self.levels))
        ends = self._least_mw.ravel(), self._most_mw.ravel()
        if not read_quantiles(self._flat_knots, *ends, entries, found.ravel()):
            raise InputError("A quantile level lies between 0 and 1: write 97.5 % as 0.975.")
        return found[()]

    def power_quantile(self, level: ArrayLike) -> np.ndarray:
        """The power in MW that is not exceeded with probability `level`. A load's is positive."""
        level = np.asarray(level, dtype=float)
        self._beside_entries(level)  # refuses a shape that does not fit
        infeed_mw = self.forecast_mw + self.quantile(np.where(self.is_load, 1 - level, level))
        return np.where(self.is_load, 0.0 - infeed_mw, infeed_mw)

    def cdf(self, error_mw: ArrayLike) -> np.ndarray:
        """The probability of an error of at most `error_mw`."""
        error_mw = np.asarray(error_mw, dtype=float)
        level = self._uncut(error_mw)[0]
        level = np.where(error_mw >= self._most_mw, 1.0, level)
        return np.where(error_mw < self._least_mw, 0.0, level)[()]

    def pdf(self, error_mw: ArrayLike) -> np.ndarray:
        """The density in 1/MW, without `mass_at_zero` and `mass_at_rating`."""
        error_mw = np.asarray(error_mw, dtype=float)
        return self._uncut(error_mw)[1] * (error_mw == self._cut(error_mw))

    @property
    def mass_at_zero(self) -> np.ndarray:
        """The probability of the lowest infeed: for a generator, of no power at all."""
        return self._uncut(self._least_mw)[0]

    @property
    def mass_at_rating(self) -> np.ndarray:
        """The probability of the highest infeed: for a generator, of full power."""
        return 1 - self._uncut(np.nextafter(self._most_mw, -np.inf))[0]

    def mean(self) -> np.ndarray:
        """The expected error in MW."""
        levels, errors = self._curve
        return np.trapezoid(errors, levels)

    def expected_shortfall(self, reserve_mw: ArrayLike, direction: str = "up") -> np.ndarray:
        """The mean MW that `reserve_mw` fails to cover: of a lack of wind ("up") or a surplus."""
        if direction not in ("up", "down"):
            raise InputError(f"direction is {direction!r}. Write 'up' or 'down'.")
        levels, errors = self._curve
        need = -errors if direction == "up" else errors
        excess = need - np.asarray(reserve_mw, dtype=float)[..., None]
        return (np.diff(levels) * _mean_positive_part(excess[..., :-1], excess[..., 1:])).sum(-1)

    def crps(self, error_mw: ArrayLike) -> np.ndarray:
        """The continuous ranked probability score in MW: E|X - y| - E|X - X'| / 2, exactly."""
        levels, errors = self._curve
        error_mw = np.asarray(error_mw, dtype=float)
        distance = 2 * self.expected_shortfall(error_mw, "down") - (self.mean() - error_mw)
        centred, widths = 2 * levels - 1, np.diff(levels)
        middles = (errors[..., 1:] + errors[..., :-1]) * (centred[..., 1:] + centred[..., :-1]) / 4
        return distance - (widths * (middles + np.diff(errors) * widths / 6)).sum(-1)

    def sample(self, draws: int, seed: int | np.random.Generator | None = None) -> np.ndarray:
        """Independent errors in MW, shaped (draws, ...)."""
        return self.quantile(np.random.default_rng(seed).random((draws, *self.shape)))

    def to_dict(self) -> dict[str, Any]:
        """Fresh plain lists and floats, fit for JSON and for mosaik."""
        names = (*_FIELDS, *_ENDS) if self._has_own_ends.any() else _FIELDS
        return {name: getattr(self, name).tolist() for name in names}

    def to_dicts(self) -> list[dict[str, Any] | None]:
        """One `to_dict` for each entry, in flat order; None for an entry that is NaN."""
        levels = self.levels.tolist()
        columns = self.forecast_mw.ravel(), self.rating_mw.ravel(), self._flat_knots
        entries: list[dict[str, Any] | None] = [
            None
            if math.isnan(knots[0] + forecast)
            else {
                "forecast_mw": forecast,
                "rating_mw": rating,
                "knots_mw": knots,
                "levels": levels[:],
            }
            for forecast, rating, knots in zip(*[one.tolist() for one in columns], strict=True)
        ]
        for at in np.flatnonzero(self._has_own_ends):
            if entry := entries[at]:
                entry |= {name: float(getattr(self, name).flat[at]) for name in _ENDS}
        return entries

    @classmethod
    def from_dict(cls, plain: Mapping[str, Any] | Sequence[Any]) -> "ErrorDistribution":
        """The inverse of `to_dict`, and of `to_dicts`: a list becomes one flat array."""
        try:
            if isinstance(plain, Mapping):
                ends = {name: plain[name] for name in _ENDS if name in plain}
                return cls(*(plain[name] for name in _FIELDS), **ends)
            return cls(*_stack(plain))
        except (KeyError, IndexError, TypeError, ValueError) as error:
            raise InputError(
                f"This is no distribution ({error}). Give what to_dict returns: "
                f"{', '.join(_FIELDS)}."
            ) from None

    @property
    def _has_own_ends(self) -> np.ndarray:
        return (self.lowest_mw < 0) | (self.highest_mw < self.rating_mw)

    @property
    def _least_mw(self) -> np.ndarray:
        return np.asarray(self.lowest_mw - self.forecast_mw)

    @property
    def _most_mw(self) -> np.ndarray:
        return np.asarray(self.highest_mw - self.forecast_mw)

    @property
    def _flat_knots(self) -> np.ndarray:
        return self.knots_mw.ravel().reshape(self.forecast_mw.size, len(self.levels))

    def _cut(self, error_mw: np.ndarray) -> np.ndarray:
        return np.minimum(np.maximum(error_mw, self._least_mw), self._most_mw)

    def _beside_entries(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The flat entry that each of `values` broadcasts against, and a broadcast copy of them."""
        try:
            shape = np.broadcast(values, self.forecast_mw).shape
        except ValueError:
            raise InputError(
                f"Values of shape {np.shape(values)} do not fit distributions of shape "
                f"{self.shape}. {_SEVERAL_LEVELS}"
            ) from None
        entries, found = np.empty(shape, np.uint32), np.empty(shape)
        found[...], entries[...] = values, np.arange(self.forecast_mw.size).reshape(self.shape)
        return entries.ravel(), found

    def _uncut(self, error_mw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The CDF and the density before the cut at 0 and at the rating."""
        entries, found = self._beside_entries(error_mw)
        slopes = np.empty(found.shape)
        read_levels(self._flat_knots, self.levels, entries, found.ravel(), slopes.ravel())
        return found[()], slopes[()]

    @cached_property
    def _curve(self) -> tuple[np.ndarray, np.ndarray]:
        """Levels and errors (..., K + 2) between which the cut quantile function is linear."""
        corners = np.stack([self.mass_at_zero, 1 - self.mass_at_rating], axis=-1)
        levels = np.concatenate([np.broadcast_to(self.levels, self.knots_mw.shape), corners], -1)
        cut = np.clip(self.knots_mw, self._least_mw[..., None], self._most_mw[..., None])
        return np.sort(levels), np.sort(np.concatenate([cut[..., :1], cut, cut[..., -1:]], -1))


_FIELDS = ("forecast_mw", "rating_mw", "knots_mw", "levels")
_ENDS = ("lowest_mw", "highest_mw")
_SEVERAL_LEVELS = (
    "For several at every entry, use prediction.quantiles(levels), or errors[..., None]."
)


def _check_levels(levels: np.ndarray) -> None:
    if levels.ndim != 1 or len(levels) < 2 or not (levels[1:] > levels[:-1]).all():
        raise InputError("Give a distribution's levels as one list that rises from 0 to 1.")
    if levels[0] < 0 or levels[-1] > 1:
        raise InputError("A distribution's levels lie between 0 and 1: write 90 % as 0.9.")
    if levels[0] != 0 or levels[-1] != 1:
        raise InputError(
            f"The levels run from {levels[0]:g} to {levels[-1]:g}, which says nothing of the tails "
            "that reserve is for. Add the lowest and the highest error, at the levels 0 and 1."
        )


def _is_rising_list(levels: ArrayLike) -> bool:
    is_list = isinstance(levels, list | tuple) and np.ndim(levels) == 1 and len(levels) > 1
    return is_list and bool((np.diff(levels) > 0).all())


def _stack(entries: Sequence[Any]) -> tuple[Any, ...]:
    """Turn one dictionary, or None, per entry into the fields of an array."""
    levels = next((one["levels"] for one in entries if one is not None), None) or LEVELS.tolist()
    forecasts, ratings, knots, lowest, highest = [], [], [], [], []
    for one in entries:
        if one is None:
            one = dict(zip(_FIELDS, (np.nan, np.nan, [np.nan] * len(levels), levels), strict=True))
        if one["levels"] != levels or len(one["knots_mw"]) != len(levels):
            raise ValueError("the levels differ, or the knots do not match them")
        forecasts.append(one["forecast_mw"])
        ratings.append(one["rating_mw"])
        lowest.append(one.get("lowest_mw", 0.0))
        highest.append(one.get("highest_mw", one["rating_mw"]))
        knots.extend(one["knots_mw"])
    return (
        forecasts,
        ratings,
        np.fromiter(knots, float, len(knots)).reshape(-1, len(levels)),
        levels,
        lowest,
        highest,
    )


def _mean_positive_part(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """The mean of max(x, 0) as x goes evenly from `start` to `end`."""
    above = np.maximum(start, 0) + np.maximum(end, 0)
    return above**2 / np.maximum(2 * (np.abs(start) + np.abs(end)), 1e-300)
