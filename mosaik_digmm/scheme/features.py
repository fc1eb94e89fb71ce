"""What the regressions see. All powers are angles in [0, 1].

The constant factors set each feature's scale, and with it how strongly the ridge holds it back.
`recency` is how much of an error outlasts the lead; it mutes the last measurements at long leads.
Add a feature at the end of its tuple: saved states know the others by their place.
"""

import math

import numpy as np

from mosaik_digmm._kernel import inner
from mosaik_digmm._stateful import Record
from mosaik_digmm.kinds import LOAD, SOLAR

Features = tuple[float, ...]


@inner
def locate(value: float, nodes: int) -> tuple[int, float]:
    """Return the node below `value` on an even grid over [0, 1], and the share of the next."""
    position = min(max(value, 0.0), 1 - 1e-9) * (nodes - 1)
    return int(position), position - int(position)


@inner
def _curve(value: float, scale: float) -> Features:
    """The basis of a piecewise linear function of `value`."""
    node, share = locate(value, 6)

    def hat(at: int) -> float:
        return scale * (1 - share) if at == node else scale * share if at == node + 1 else 0.0

    return hat(0), hat(1), hat(2), hat(3), hat(4), hat(5)


@inner
def _daily_cycle(context: Record, scale: float) -> Features:
    sine, cosine = context.day_sine, context.day_cosine
    return scale * sine, scale * cosine, scale * 2 * sine * cosine, scale * (1 - 2 * sine**2)


@inner
def _roughness(context: Record) -> float:
    """How much the forecast moves around this hour: a mistimed ramp makes a large error."""
    before, after = context.before, context.after
    return (
        abs(before[1] - before[2]) * 0.5
        + abs(before[0] - before[1]) * 0.5
        + abs(context.forecast - before[0])
        + abs(after[0] - context.forecast)
        + abs(after[1] - after[0]) * 0.5
        + abs(after[2] - after[1]) * 0.5
    )


@inner
def centre_features(context: Record, running: Record, guess: float) -> Features:
    """Features for how far the power lies from `guess`."""
    forecast, roughness, recency = context.forecast, _roughness(context), context.recency
    freshness = 0.3 + 2 * recency
    return (
        context.before[2] - forecast,
        context.before[1] - forecast,
        context.before[0] - forecast,
        guess - forecast,
        context.after[0] - forecast,
        context.after[1] - forecast,
        context.after[2] - forecast,
        context.trend - forecast,
        context.errors[0] * freshness,
        context.errors[1] * freshness,
        context.errors[2] * freshness,
        running.last_miss * 2 * recency,
        roughness * 0.5,
        roughness * (guess - 0.5),
        abs(guess - forecast) * (guess - 0.5) * 2,
        *_daily_cycle(context, 0.3 * math.sin(math.pi * min(max(guess, 0.0), 1.0))),
        *_curve(guess, 0.5),
        *_curve(forecast, 0.5),
        *_curve(context.powers[0], recency),
        context.step_before - forecast,
        context.step_after - forecast,
        context.mean_errors[0] * freshness,
        context.mean_errors[1] * freshness,
        context.mean_errors[2] * 0.5,
        context.daily_error * 0.5,
        (context.daily_power - forecast) * 0.1,
    )


@inner
def spread_features(context: Record, running: Record, centre: float) -> Features:
    """Features for the log of the spread, relative to the usual miss."""
    recency = context.recency
    return (
        3.0,
        math.log((running.miss_2h / running.miss + 0.2) / 1.2) * (0.3 + recency),
        math.log((running.miss_6h / running.miss + 0.2) / 1.2),
        math.log(running.change + 0.01) + 3,
        math.log(_roughness(context) + 0.03) + 2,
        abs(centre - context.forecast) * 5,
        *_daily_cycle(context, 0.6),
        *_curve(centre, 2.0),
        *_curve(context.forecast, 1.0),
        recency * 5,
        math.log(abs(context.errors[0] - context.errors[1]) + 0.01) * recency,
        math.log(abs(context.errors[0]) + 0.03) * (0.3 + recency),
        math.log(running.miss_36h / running.miss),
        math.log(running.miss_300h / running.miss) * 1.5,
        math.log(math.sin(math.pi * min(max(centre, 0.0), 1.0)) + 0.03) * 0.5,
    )


@inner
def correction_inputs(context: Record, fleet: Record, local: Record, kind: int) -> Features:
    """What the shared correction sees of one site, each of about unit size and free of its scale.

    The level of wind comes first and the constant last. `fleet` is the context of the total.
    """
    forecast, centre, errors, recency = (
        context.forecast,
        local.centre,
        context.errors,
        context.recency,
    )
    usual, fresh, power = local.usual_miss + 0.02, 0.3 + 0.7 * recency, context.powers[0]
    return (
        (centre - 0.5) * 4,
        (forecast - 0.5) * 3,
        math.log(abs(context.after[0] - context.before[0]) + 0.02) + 2.5,
        math.log(_roughness(context) + 0.03) + 2,
        math.log(abs(errors[0]) + 0.02) * fresh,
        math.log(local.spread / local.usual_miss) * 2,
        math.log(local.usual_miss / 0.07),
        math.log((local.miss_2h + 0.2) / 1.2) * fresh,
        math.log((local.miss_6h + 0.2) / 1.2),
        math.log(local.miss_36h) * 2,
        math.log(local.miss_300h) * 3,
        (math.log(local.change + 0.01) + 3) * 0.7,
        _squash((centre - forecast) / usual),
        _squash((local.guess - centre) / usual * 2),
        _squash((context.before[0] - forecast) * 8),
        _squash((context.before[1] - forecast) * 8),
        _squash((context.before[2] - forecast) * 8),
        _squash((context.after[0] - forecast) * 8),
        _squash((context.after[1] - forecast) * 8),
        _squash((context.after[2] - forecast) * 8),
        _squash((context.trend - forecast) * 5),
        _squash(errors[0] * 5) * fresh,
        _squash(errors[1] * 5) * fresh,
        _squash((errors[0] - errors[1]) / usual) * recency,
        _squash(context.mean_errors[1] * 8) * 0.7,
        _squash(context.mean_errors[2] * 8) * 0.7,
        (power - 0.5) * 3 * fresh,
        _squash((power - centre) / usual) * recency,
        (power <= 0.01) * recency * 2,
        (power >= 0.97) * recency * 2,
        context.day_sine * 0.7,
        context.day_cosine * 0.7,
        _squash((fleet.forecast - forecast) * 4),
        _squash((fleet.after[1] - fleet.before[1]) * 5),
        _squash(fleet.errors[0] * 8) * fresh,
        (kind == SOLAR) * 2.0,
        (kind == LOAD) * 2.0,
        1.0,
    )


@inner
def _squash(value: float) -> float:
    """Leave small values as they are and tame large ones. What is missing counts as 0."""
    return 0.0 if math.isnan(value) else value / math.sqrt(1 + abs(value) / 2)


def example(fields: np.dtype) -> Record:
    """A record of ones, on which Python can count a tuple's features without compiling it."""
    return np.ones(1, fields).view(np.recarray)[0]


@inner
def keep(out: np.ndarray, features: Features) -> None:
    for i in range(len(out)):
        out[i] = features[i]
