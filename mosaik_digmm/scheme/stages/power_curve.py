"""The power curve: each site's own forecast, from its further inputs and any forecast it is given.

It is a ridge regression on random Fourier features (Rahimi and Recht, "Random Features for
Large-Scale Kernel Machines", 2007): a block of them for the wind, two for all plain numbers
together, and a small one for each of these, which useless ones cannot spoil.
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

ANOMALIES = ("anomaly", "anomaly_7h", "anomaly_change_2h")
"""What X has of each plain number besides its value, in its own unit."""

# Those for the wind and for one number were chosen on the year 2012 of GEFCom2014, and on elia5.
# Those for numbers together were chosen on the data of benchmarks/benchmark_inputs.py.
_WIND_UNITS, _WEATHER_UNITS, _PROFILE_UNITS, _OTHER_UNITS = 320, 200, 100, 32
_MOST_OTHER_UNITS = 256  # for all numbers, as the time grows with the cube of the units
_PENALTY, _MEMORY_HOURS = 0.8, 20_000
_HUBER_RESIDUAL = 0.12
_OTHER_SCALE, _FORECAST_SCALE, _BESIDE_A_FORECAST = 0.2, 2.0, 0.05
# How far apart two values must be to call for another power. Speeds are in m/s, and plain numbers
# in standard deviations.
_LENGTHS = {"speed": 6.0, "shear": 1.5, "change": 10.0, "direction": 0.6, "day": 2.0, "number": 1.5}
_ANOMALY_LENGTH, _PROFILE_DAY_LENGTH = 3.0, 0.5
_CURVE_NODES, _TOP_SPEED = 17, 32.0  # every 2 m/s, to beyond a storm shut-down
_CUT_IN_SPEED, _RATED_SPEED = 2.0, 13.0  # of the curve that it starts from
_FIRST_WEEK_HOURS = 168
_GAP_WEIGHT = 0.1  # of a sample that lacks a column which its site usually has


class PowerCurve(Stateful):
    """X has the columns `names`, as "kind:input", for the step and for each of some hours after it.

    The `ANOMALIES` of each plain number come last. It predicts the arcsine-transformed power in
    each of these hours, and then the step's columns in standard deviations. A missing value is
    filled in from the others, and a missing anomaly counts as 0.
    """

    def __init__(self, count: int, names: list[str], hours: int, clock: Clock) -> None:
        self.features = [f"{name}+{hour}h" for hour in range(hours + 1) for name in names]
        self._width, columns = len(names), [one for one in names if not one.startswith(ANOMALIES)]
        self._columns, self._first_week = columns, _FIRST_WEEK_HOURS * clock.per_hour
        self._kinds = np.array([name.partition(":")[0] for name in columns])
        self.moments = RunningMoments(count, len(columns))
        # Those of the first week stay, so that the features keep their meaning.
        self.offsets, self.spreads = np.zeros((2, count, len(columns)))
        blocks = self._blocks(*self._split(np.zeros((count, 1, self._width))))
        units = [f"{name}_{n}" for name, block in blocks.items() for n in range(block.shape[2])]
        self.ridge = Ridge(count, units, _PENALTY * clock.per_hour, _MEMORY_HOURS * clock.per_hour)

    def predict(self, X: np.ndarray) -> np.ndarray:
        by_hour, anomalies = self._split(X.reshape(len(X), -1, self._width))
        complete = self.moments.complete(by_hour)
        own = self._start(complete) + self.ridge.predict(self._expand(complete, anomalies))[..., 0]
        now, anomalies = self._split(X)
        return np.dstack([own.reshape(*X.shape[:2], -1), self._standardised(now), anomalies])

    def learn(self, X: np.ndarray, y: np.ndarray) -> None:
        X, anomalies = self._split(X)
        moments = self.moments
        is_open = (moments.count < self._first_week) | (self.spreads == 0)
        moments.learn(X)
        np.copyto(self.offsets, moments.mean, where=is_open)
        np.copyto(self.spreads, moments.spread, where=is_open)

        is_usual = moments.count > moments.count[:, self._kinds != "day"].max(1, keepdims=True) / 2
        has_gap = (np.isnan(X) & is_usual[:, None]).any(axis=2)
        is_blank = np.isnan(X[..., self._kinds != "day"]).all(axis=2)
        X = moments.complete(X)
        features = self._expand(X, anomalies)
        target = np.where(is_blank, np.nan, y - self._start(X))
        residual = np.abs(target - self.ridge.predict(features)[..., 0])
        weights = _HUBER_RESIDUAL / np.maximum(residual, _HUBER_RESIDUAL)
        self.ridge.learn(features, target[..., None], weights * np.where(has_gap, _GAP_WEIGHT, 1))

    def _split(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first hour's columns, and its anomalies in their numbers' standard deviations."""
        spreads = self.spreads[:, None, self._kinds == "number"].repeat(len(ANOMALIES), axis=2)
        anomalies = X[..., len(self._columns) : self._width]
        standardised = np.arcsinh(anomalies / np.where(spreads > 0, spreads, np.inf))
        return X[..., : len(self._columns)], standardised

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

    def _of(self, X: np.ndarray, kind: str) -> np.ndarray:
        return X[..., self._kinds == kind] / _LENGTHS[kind]

    def _expand(self, X: np.ndarray, anomalies: np.ndarray) -> np.ndarray:
        return np.concatenate(list(self._blocks(X, anomalies).values()), axis=2)

    def _blocks(self, X: np.ndarray, anomalies: np.ndarray) -> dict[str, np.ndarray]:
        """The ridge's features. A saved state knows each by its block's name and its place."""
        start = self._start(X)[..., None]
        weather = {"start": np.concatenate([np.ones(start.shape), start - 0.5], axis=2)}
        if "speed" in self._kinds or "direction" in self._kinds:
            weather["wind"] = self._wind(X)
        if "number" in self._kinds:
            weather |= self._numbers(X, anomalies, start)
        # A forecast that is given has mostly heeded the weather already.
        scale = np.where(np.isnan(X[..., :1]), 1, _BESIDE_A_FORECAST)
        blocks = {name: scale * block for name, block in weather.items()}

        further = within_ends(X[..., self._kinds == "forecast"])
        halfway = arcsine((inverse_arcsine(further) + inverse_arcsine(within_ends(start))) / 2)
        of_forecasts = _FORECAST_SCALE * np.concatenate([further - start, halfway - start], axis=2)
        return blocks | {"forecasts": of_forecasts}

    def _wind(self, X: np.ndarray) -> np.ndarray:
        speed = filled(self._mean_of(X, "speed"))[..., None]
        shear = (X[..., self._kinds == "speed"] - speed) / _LENGTHS["shear"]
        others = [self._of(X, kind) for kind in ("change", "direction", "day")]
        columns = filled(np.concatenate([speed / _LENGTHS["speed"], shear, *others], axis=2))
        curve = hats(speed[..., 0] / _TOP_SPEED, _CURVE_NODES)
        return np.concatenate([columns, _fourier("wind", columns, _WIND_UNITS), curve], axis=2)

    def _numbers(
        self, X: np.ndarray, anomalies: np.ndarray, start: np.ndarray
    ) -> dict[str, np.ndarray]:
        places, day = np.flatnonzero(self._kinds == "number"), self._of(X, "day")
        numbers = filled(self._of(self._standardised(X), "number"))
        blocks, units = {}, _MOST_OTHER_UNITS // len(places)
        for place, own in zip(places, np.split(numbers, len(places), axis=2), strict=True):
            name = self._columns[place]
            block = _fourier(name, np.concatenate([own, start, day], axis=2), _OTHER_UNITS, units)
            blocks[name] = np.concatenate([own, block], axis=2)

        # Over the root of their count, the distance between two hours does not grow with it.
        root = math.sqrt(len(places))
        weather = [numbers / root, filled(anomalies) / _ANOMALY_LENGTH / root, start, day]
        blocks["weather"] = _fourier("numbers", np.concatenate(weather, axis=2), _WEATHER_UNITS)
        # A load's day has sharp peaks, which differ with the temperature and the day of the week.
        profile = [numbers / root, X[..., self._kinds == "day"] / _PROFILE_DAY_LENGTH]
        blocks["profile"] = _fourier("fine", np.concatenate(profile, axis=2), _PROFILE_UNITS)
        # Plain numbers have their full say only where there is nothing else, as for the sun.
        has_more = ~np.isnan(X[..., np.isin(self._kinds, ("given", "speed", "forecast"))])
        scale = np.where(has_more.any(axis=2, keepdims=True), _OTHER_SCALE, 1.0)
        return {name: scale * block for name, block in blocks.items()}


def _fourier(name: str, X: np.ndarray, units: int, first: int | None = None) -> np.ndarray:
    """Features whose products approximate a Gaussian kernel. They follow from the `name`.

    It may return only the `first` so many.
    """
    weights, phases = _frequencies(name, X.shape[2], units)
    return np.cos(X @ weights[:, :first] + phases[:first]) * math.sqrt(2 / units)


@functools.cache
def _frequencies(name: str, columns: int, units: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.RandomState(zlib.crc32(name.encode()))  # the same in every NumPy
    return rng.standard_normal((columns, units)), rng.uniform(0, 2 * np.pi, units)
