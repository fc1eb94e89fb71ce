"""The local stage: from a first guess of the power to its centre and its spread, in angles.

Both are recursive regressions on a site's own data. They learn only from predictions made before
the outcome was known, so they see true out-of-sample misses.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from mosaik_digmm._kernel import inner, kernel
from mosaik_digmm._stateful import Part, Record
from mosaik_digmm.clock import Clock
from mosaik_digmm.estimators.ridge import fitted, regress, start_regression
from mosaik_digmm.scheme.features import (
    centre_features,
    example,
    keep,
    locate,
    spread_features,
)
from mosaik_digmm.scheme.replay import CONTEXT, ERROR_PERSISTENCE, Seen

_CENTRE_RIDGE = 0.35
_REGRESSION_HOURS = 8000.0
_HUBER_MISSES = 3.0  # a miss beyond so many usual ones pulls the centre no harder
MAX_SPREAD_RATIO = 6.0  # the same for the spread
_USUAL_MISS_HOURS = 4000  # a calm season must not narrow the band; shorter means follow a change
_FIRST_MISS = 0.1
_WINDOW_HOURS = 300
MISS_FLOOR = 0.003  # keeps the spread of a calm or stuck site above zero

# What is lost with forecasts for only 0 to 3 coming hours, as a share of the gain over persistence.
# With none it is more than all, as the forecast then also looks smoother than it is.
_UNSEEN_SHARES = np.array([2.2, 0.25, 0.03, 0.0])

_RUNNING = np.dtype(
    [
        ("count", float),
        ("miss", float),  # the usual size of a miss
        ("miss_2h", float),
        ("miss_6h", float),
        ("miss_36h", float),
        ("miss_300h", float),
        ("change", float),  # of the power, from one measurement to the next
        ("forecast_miss", float),
        ("persistence_miss", float),
        ("last_miss", float),  # of the first guess, with its sign
        ("windows", float),
        ("unseen", float),  # how short those usually are
    ]
)
_MISSES = [name for name in _RUNNING.fields or () if "miss" in name and name != "last_miss"]

_MADE = ("guess", "centre", "forecast", "persistence")  # a prediction that waits for its outcome

_RELATIVE = ("miss_2h", "miss_6h", "miss_36h", "miss_300h")
LOCATED = np.dtype(
    [(name, float) for name in ("guess", "centre", "spread", "usual_miss", "change", *_RELATIVE)]
)
"""What the stage hands on. The recent misses are relative to the usual one."""


class _Pace(NamedTuple):
    """Finer steps tell little more in an hour, so memories and priors are counted in hours."""

    per_hour: int
    centre_ridge: float
    spread_ridge: float


@inner
def _track(running: Record, made: Record, outcome: float, change: float, per_hour: int) -> float:
    """Update the running figures with the outcome of the prediction `made`; return its miss."""
    miss = abs(outcome - min(max(made.centre, 0.0), 1.0)) + MISS_FLOOR
    running.count += 1
    age = 12 * per_hour + running.count * 0.7  # the first, rough predictions are soon forgotten
    slowly = 1 / min(age, _USUAL_MISS_HOURS * per_hour)
    running.miss += (miss - running.miss) * slowly
    running.forecast_miss += (abs(outcome - made.forecast) - running.forecast_miss) * slowly
    persistence_miss = abs(outcome - made.persistence) + MISS_FLOOR
    running.persistence_miss += (persistence_miss - running.persistence_miss) * slowly
    running.miss_2h += (miss - running.miss_2h) / (1.5 * per_hour)
    running.miss_6h += (miss - running.miss_6h) / (6 * per_hour)
    running.miss_36h += (miss - running.miss_36h) / min(age, 36 * per_hour)
    running.miss_300h += (miss - running.miss_300h) / min(age, 300 * per_hour)
    running.change += (abs(change) - running.change) / (6 * per_hour)
    running.last_miss = outcome - made.guess
    return miss


@inner
def _learn(
    centres: np.ndarray,
    spreads: np.ndarray,
    running: Record,
    made: Record,
    due: Record,
    pace: _Pace,
    room: np.ndarray,
) -> None:
    outcome, change = due.outcome, due.change
    if math.isnan(outcome) or math.isnan(made.guess):
        running.last_miss = 0.0
        return
    miss, count = _track(running, made, outcome, change, pace.per_hour), int(running.count)
    # A slice has no length in its type, so one compiled regression serves both.
    features, memory = made.centre_features[:], _REGRESSION_HOURS * pace.per_hour
    off = outcome - made.guess - fitted(centres, features)
    weight = min(1.0, _HUBER_MISSES * running.miss / max(abs(off), 1e-9))
    regress(centres, features, off, weight, pace.centre_ridge, count, memory, room)
    # Fisher scoring for a gamma regression with a log link. It takes the usual miss as of now,
    # so that it does not also learn a change that this has since followed.
    features = made.spread_features[:]
    ratio = min(miss / running.miss / math.exp(fitted(spreads, features)), MAX_SPREAD_RATIO)
    regress(spreads, features, ratio - 1, 1.0, pace.spread_ridge, count, memory, room)


@inner
def _usual_miss(running: Record, context: Record, window_pu: np.ndarray, per_hour: int) -> float:
    """It grows where measurements or coming forecasts are lacking."""
    lost = 1 - ERROR_PERSISTENCE ** (2 * context.stale_hours)
    square = running.miss**2 + lost * max(running.forecast_miss**2 - running.miss**2, 0.0)

    known = 0
    while known + 1 < len(window_pu) and not math.isnan(window_pu[known + 1]):
        known += 1
    hours, share = locate(known / per_hour / (len(_UNSEEN_SHARES) - 1), len(_UNSEEN_SHARES))
    unseen = (1 - share) * _UNSEEN_SHARES[hours] + share * _UNSEEN_SHARES[hours + 1]
    running.windows += 1
    running.unseen += (unseen - running.unseen) / min(running.windows, _WINDOW_HOURS * per_hour)
    lost = max(unseen - running.unseen, 0.0)  # a model that never had more has learnt its misses
    return math.sqrt(square + lost * max(running.persistence_miss**2 - running.miss**2, 0.0))


@inner
def _predict(
    centres: np.ndarray,
    spreads: np.ndarray,
    running: Record,
    made: Record,
    context: Record,
    out: Record,
) -> None:
    keep(made.centre_features, centre_features(context, running, made.guess))
    made.centre = made.guess + fitted(centres, made.centre_features[:])
    keep(made.spread_features, spread_features(context, running, made.centre))
    made.forecast = context.forecast
    made.persistence = min(max(context.persistence, 0.0), 1.0)
    out.guess, out.centre, out.change = made.guess, made.centre, running.change
    out.spread = out.usual_miss * math.exp(
        min(max(fitted(spreads, made.spread_features[:]), -4.0), 4.0)
    )
    out.miss_2h, out.miss_6h = running.miss_2h / running.miss, running.miss_6h / running.miss
    out.miss_36h, out.miss_300h = running.miss_36h / running.miss, running.miss_300h / running.miss


@kernel
def _advance(
    centres: np.ndarray,
    spreads: np.ndarray,
    running: np.ndarray,
    waiting: np.ndarray,
    ticks: np.ndarray,
    context: np.ndarray,
    window_pu: np.ndarray,
    due: np.ndarray,
    guesses: np.ndarray,
    pace: _Pace,
    room: np.ndarray,
    located: np.ndarray,
) -> None:
    slots = waiting.shape[1]
    for n in range(len(running)):  # one series at a time, whose regressions then stay in the cache
        centre, spread, own = centres[n], spreads[n], running[n]
        for t in range(len(ticks)):
            for step in range(ticks[t].first_due, ticks[t].due + 1):
                known = due[step - ticks[0].first_due, n]
                _learn(centre, spread, own, waiting[n, step % slots], known, pace, room)
            made, out = waiting[n, ticks[t].step % slots], located[t, n]
            made.guess = out.centre = out.spread = guesses[t, n]
            if not math.isnan(made.guess):
                out.usual_miss = _usual_miss(own, context[t, n], window_pu[t, n], pace.per_hour)
                _predict(centre, spread, own, made, context[t, n], out)


class LocalStage(Part):
    """One independent local stage for each of `count` series."""

    def __init__(self, count: int, clock: Clock) -> None:
        # Misses at a long lead come in runs, so an hour tells less about the spread.
        spread_ridge = 20 * (1 + min(clock.longest_lead / clock.per_hour, 24) / 8)
        repeats = min(clock.per_hour, clock.longest_lead)  # steps that miss for the same reason
        self._pace = pace = _Pace(clock.per_hour, _CENTRE_RIDGE * repeats, spread_ridge * repeats)
        self.running = np.zeros(count, _RUNNING)
        self.running[[*_MISSES, "change"]] = _FIRST_MISS
        inputs = example(CONTEXT), example(_RUNNING), 0.0
        centre_size, spread_size = len(centre_features(*inputs)), len(spread_features(*inputs))
        self.centres = np.tile(start_regression(centre_size, pace.centre_ridge), (count, 1, 1))
        self.spreads = np.tile(start_regression(spread_size, pace.spread_ridge), (count, 1, 1))
        made: list[tuple[Any, ...]] = [(name, float) for name in _MADE]
        made += [("centre_features", float, centre_size), ("spread_features", float, spread_size)]
        self.waiting = np.full((count, clock.longest_lead), np.nan, np.dtype(made))

    def advance(self, own: Seen, guesses: np.ndarray) -> np.ndarray:
        """Learn the outcomes that are due; return LOCATED records, with no centre if no guess."""
        state = self.centres, self.spreads, self.running, self.waiting
        seen = own.ticks, own.context, own.window_pu, own.due
        room = np.empty(max(self.centres.shape[2], self.spreads.shape[2]))
        _advance(
            *state, *seen, guesses, self._pace, room, located := np.empty(guesses.shape, LOCATED)
        )
        return located

    def start_like(self, row: int, others: np.ndarray) -> None:
        """Start a newcomer from the mean of the series `others`, and leave it free to differ."""
        for regression in (self.centres, self.spreads):
            regression[row, -1] = regression[others, -1].mean(axis=0)
        for name in (*_MISSES, "change"):
            self.running[name][row] = self.running[name][others].mean()
