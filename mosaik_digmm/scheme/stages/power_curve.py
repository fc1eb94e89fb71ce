"""The power curve: each site's own forecast, from its further inputs and any forecast it is given.

It is a ridge regression on random Fourier features (Rahimi and Recht, "Random Features for
Large-Scale Kernel Machines", 2007): a block of them for the wind, and a small one for each other
input, so that a useless input spoils nothing else.
"""

import functools
import math
import zlib

import numpy as np

from mosaik_digmm._plumbing.stateful import Stateful
from mosaik_digmm.common.clock import Clock
from mosaik_digmm.estimators.conditioning import RunningMoments
from mosaik_digmm.estimators.recurrence import filled, known_mean
from mosaik_digmm.estimators.ridge import Ridge
from mosaik_digmm.scheme.context import arcsine, hats, inverse_arcsine, within_ends

# All were chosen on the year 2012 of GEFCom2014, and on elia5.
_WIND_UNITS, _OTHER_UNITS = 320, 32
_PENALTY, _MEMORY_HOURS = 0.8, 20_000
_HUBER_RESIDUAL = 0.12
_OTHER_SCALE, _FORECAST_SCALE, _BESIDE_A_FORECAST = 0.2, 2.0, 0.05
# How far apart two values must be to call for another power. Speeds are in m/s, and plain numbers
# in standard deviations.
_LENGTHS = {"speed": 6.0, "shear": 1.5, "change": 10.0, "direction": 0.6, "day": 2.0, "number": 1.5}
_CURVE_NODES, _TOP_SPEED = 17, 32.0  # every 2 m/s, to beyond a storm shut-down
_CUT_IN_SPEED, _RATED_SPEED = 2.0, 13.0  # of the curve that it starts from
_FIRST_WEEK_HOURS = 168
_GAP_WEIGHT = 0.1  # of a sample that lacks a column which its site usually has


class PowerCurve(Stateful):
    """X has the `columns`, named "kind:input", for the step and for each of some hours after it.

    It predicts the arcsine-transformed power in each of these, and then the step's columns in
    standard deviations. A missing value is filled in from the others.
    """

    def __init__(self, count: int, columns: list[str], hours: int, clock: Clock) -> None:
        self.features = [f"{name}+{hour}h" for hour in range(hours + 1) for name in columns]
        self._columns, self._first_week = columns, _FIRST_WEEK_HOURS * clock.per_hour
        self._kinds = np.array([name.partition(":")[0] for name in columns])
        self.moments = RunningMoments(count, len(columns))
        # Those of the first week stay, so that the features keep their meaning.
        self.offsets, self.spreads = np.zeros((2, count, len(columns)))
        size = self._expand(np.zeros((count, 1, len(columns)))).shape[2]
        units = [f"unit_{unit}" for unit in range(size)]
        self.ridge = Ridge(count, units, _PENALTY * clock.per_hour, _MEMORY_HOURS * clock.per_hour)

    def predict(self, X: np.ndarray) -> np.ndarray:
        by_hour = X.reshape(len(X), -1, len(self._columns))
        complete = self.moments.complete(by_hour)
        own = self._start(complete) + self.ridge.predict(self._expand(complete))[..., 0]
        now = X[..., : len(self._columns)]
        return np.concatenate([own.reshape(*X.shape[:2], -1), self._standardised(now)], axis=2)

    def learn(self, X: np.ndarray, y: np.ndarray) -> None:
        X, moments = X[..., : len(self._columns)], self.moments
        is_open = (moments.count < self._first_week) | (self.spreads == 0)
        moments.learn(X)
        np.copyto(self.offsets, moments.mean, where=is_open)
        np.copyto(self.spreads, moments.spread, where=is_open)

        is_usual = moments.count > moments.count[:, self._kinds != "day"].max(1, keepdims=True) / 2
        has_gap = (np.isnan(X) & is_usual[:, None]).any(axis=2)
        is_blank = np.isnan(X[..., self._kinds != "day"]).all(axis=2)
        X = moments.complete(X)
        features, target = self._expand(X), np.where(is_blank, np.nan, y - self._start(X))
        residual = np.abs(target - self.ridge.predict(features)[..., 0])
        weights = _HUBER_RESIDUAL / np.maximum(residual, _HUBER_RESIDUAL)
        self.ridge.learn(features, target[..., None], weights * np.where(has_gap, _GAP_WEIGHT, 1))

    def _standardised(self, X: np.ndarray) -> np.ndarray:
        spreads = np.where(self.spreads > 0, self.spreads, np.inf)
        return np.arcsinh((X - self.offsets[:, None]) / spreads[:, None])  # tames another season

    def _mean_of(self, X: np.ndarray, kind: str) -> np.ndarray:
        return known_mean(X[..., self._kinds == kind])

    def _start(self, X: np.ndarray) -> np.ndarray:
        """What it corrects: the site's forecast, or the further ones, or a usual power curve."""
        usual = (self._mean_of(X, "speed") - _CUT_IN_SPEED) / (_RATED_SPEED - _CUT_IN_SPEED)
        start = filled(self._mean_of(X, "forecast"), filled(usual.clip(0, 1), 0.5))
        return filled(self._mean_of(X, "given"), start)

    def _expand(self, X: np.ndarray) -> np.ndarray:
        def of(kind: str) -> np.ndarray:
            return X[..., self._kinds == kind] / _LENGTHS[kind]

        start, speed = self._start(X)[..., None], filled(self._mean_of(X, "speed"))[..., None]
        parts = [np.ones(speed.shape), start - 0.5]
        if "speed" in self._kinds or "direction" in self._kinds:
            shear = (X[..., self._kinds == "speed"] - speed) / _LENGTHS["shear"]
            wind = [speed / _LENGTHS["speed"], shear, of("change"), of("direction"), of("day")]
            wind_columns = filled(np.concatenate(wind, axis=2))
            parts += [wind_columns, _fourier("wind", wind_columns, _WIND_UNITS)]
            parts.append(hats(speed[..., 0] / _TOP_SPEED, _CURVE_NODES))
        # Plain numbers have their full say only where there is nothing else, as for the sun.
        has_more = ~np.isnan(X[..., np.isin(self._kinds, ("given", "speed", "forecast"))])
        scale = np.where(has_more.any(axis=2, keepdims=True), _OTHER_SCALE, 1.0)
        numbers = filled(self._standardised(X)) / _LENGTHS["number"]
        for column in np.flatnonzero(self._kinds == "number"):
            own = numbers[..., column, None]
            together = np.concatenate([own, start, of("day")], axis=2)
            block = _fourier(self._columns[column], together, _OTHER_UNITS)
            parts += [scale * own, scale * block]
        # A forecast that is given has mostly heeded the weather already.
        has_forecast = ~np.isnan(X[..., :1])
        of_weather = np.concatenate(parts, axis=2) * np.where(has_forecast, _BESIDE_A_FORECAST, 1)

        further = within_ends(X[..., self._kinds == "forecast"])
        halfway = arcsine((inverse_arcsine(further) + inverse_arcsine(within_ends(start))) / 2)
        of_forecasts = _FORECAST_SCALE * np.concatenate([further - start, halfway - start], axis=2)
        return np.concatenate([of_weather, of_forecasts], axis=2)


def _fourier(name: str, X: np.ndarray, units: int) -> np.ndarray:
    """Features whose products approximate a Gaussian kernel. They follow from the `name`."""
    weights, phases = _frequencies(name, X.shape[2], units)
    return np.cos(X @ weights + phases) * math.sqrt(2 / units)


@functools.cache
def _frequencies(name: str, columns: int, units: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.RandomState(zlib.crc32(name.encode()))  # the same in every NumPy
    return rng.standard_normal((columns, units)), rng.uniform(0, 2 * np.pi, units)
