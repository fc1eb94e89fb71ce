"""What the local stage's two regressions see. All powers are angles in [0, 1].

The constant factors set each feature's scale, and with it how strongly the ridge holds it back.
`recency` is how much of an error outlasts the lead; it mutes the last measurements at long leads.
"""

import math

import numpy as np

from mosaik_digmm._kernel import kernel
from mosaik_digmm.scheme.timeline import ERROR, FORECAST, FORECAST_TREND, POWER

_NODES = 6
CENTRE_FEATURES = 3 * _NODES + 19
SPREAD_FEATURES = 2 * _NODES + 10


@kernel
def locate(value: float, nodes: int) -> tuple[int, float]:
    """Return the node below `value` on an even grid over [0, 1], and the share of the next."""
    position = min(max(value, 0.0), 1 - 1e-9) * (nodes - 1)
    return int(position), position - int(position)


@kernel
def _put_curve(out: np.ndarray, start: int, value: float, scale: float) -> None:
    """Write the basis of a piecewise linear function of `value`."""
    node, share = locate(value, _NODES)
    for i in range(_NODES):
        out[start + i] = 0.0
    out[start + node], out[start + node + 1] = scale * (1 - share), scale * share


@kernel
def _put_daily_cycle(out: np.ndarray, start: int, hour: int, scale: float) -> None:
    """Two harmonics fit any phase, so the count of hours serves as well as a clock."""
    sine, cosine = math.sin(hour % 24 * (math.pi / 12)), math.cos(hour % 24 * (math.pi / 12))
    out[start], out[start + 1] = scale * sine, scale * cosine
    out[start + 2], out[start + 3] = scale * 2 * sine * cosine, scale * (1 - 2 * sine**2)


@kernel
def _roughness(context: np.ndarray) -> float:
    """How much the forecast moves around this hour: a mistimed ramp makes a large error."""
    total = 0.0
    for i in range(FORECAST - 3, FORECAST + 3):
        total += abs(context[i + 1] - context[i]) * (1.0 if -1 <= i - FORECAST <= 0 else 0.5)
    return total


@kernel
def centre_features(
    out: np.ndarray, context: np.ndarray, guess: float, last_miss: float, hour: int, recency: float
) -> None:
    """Features for how far the power lies from `guess`, which last missed by `last_miss`."""
    forecast, roughness = context[FORECAST], _roughness(context)
    for i in range(FORECAST_TREND + 1):
        out[i] = context[i] - forecast
    out[FORECAST] = guess - forecast
    for lag in range(3):
        out[8 + lag] = context[ERROR + lag] * (0.3 + 2 * recency)
    out[11] = last_miss * 2 * recency
    out[12] = roughness * 0.5
    out[13] = roughness * (guess - 0.5)
    out[14] = abs(guess - forecast) * (guess - 0.5) * 2
    _put_daily_cycle(out, 15, hour, 0.3 * math.sin(math.pi * min(max(guess, 0.0), 1.0)))
    _put_curve(out, 19, guess, 0.5)
    _put_curve(out, 19 + _NODES, forecast, 0.5)
    _put_curve(out, 19 + 2 * _NODES, context[POWER], recency)


@kernel
def spread_features(
    out: np.ndarray,
    context: np.ndarray,
    centre: float,
    recent_misses: tuple[float, float],
    recent_change: float,
    hour: int,
    recency: float,
) -> None:
    """Features for the log of the spread. `recent_misses` are relative to the usual miss."""
    out[0] = 3.0
    out[1] = math.log((recent_misses[0] + 0.2) / 1.2) * (0.3 + recency)
    out[2] = math.log((recent_misses[1] + 0.2) / 1.2)
    out[3] = math.log(recent_change + 0.01) + 3
    out[4] = math.log(_roughness(context) + 0.03) + 2
    out[5] = abs(centre - context[FORECAST]) * 5
    _put_daily_cycle(out, 6, hour, 0.6)
    _put_curve(out, 10, centre, 2.0)
    _put_curve(out, 10 + _NODES, context[FORECAST], 1.0)
