"""The dependence between sites and steps, and its trajectories. See docs/method/models.md."""

import math
from collections.abc import Iterator, Mapping
from itertools import pairwise

import numpy as np

from mosaik_digmm._plumbing.stateful import within
from mosaik_digmm.common.clock import Clock
from mosaik_digmm.common.distribution import LEVELS, ErrorDistribution
from mosaik_digmm.estimators.recurrence import recurrence
from mosaik_digmm.scheme.trajectories.ranks import (
    PER_UNIT,
    SHIFT_HOURS,
    dealt_mw,
    part_into_bands,
    ranked_keys,
    replays,
)
from mosaik_digmm.scheme.trajectories.scores import bridge_gaps, normal_scores, prior_scores
from mosaik_digmm.scheme.trajectories.traits import largest_ramp_mw

LEAST_TRAJECTORIES = 100
"""Fewer are taken from among this many, as ranks within a small set would be coarse."""

_SPANS_DAYS = (16, 32, 64, 128, 180)  # of the past that is replayed, as more of it is known
_USUAL_LEAD_HOURS = 50  # up to which all leads replay the same days
_TRIAL_TRAJECTORIES = 64
_CELLS_AT_ONCE = 8192  # steps times sites
# Of each weight: its gain over the days learnt, its least gain, and its range. A season of
# calm must not wind the fleet's swings down, or storage runs empty in the next.
_WEIGHT_RULES = (4.0, 0.05, 0.0, 1.8), (6.0, 0.2, 0.0, 2.0)
_WIDTH_LEVELS = np.reshape([0.2, 0.8], (2, 1, 1, 1))
_PRIOR_DAYS, _MEMORY_DAYS = 12, 60
_SWEEP_HOURS = 175  # in which a rank's level passes through its share of the distribution and back
_FORECAST, _RATING, _LOWEST, _HIGHEST, _POWER = range(-5, 0)  # follow the knots of a waiting step


class SchaakeShuffle:
    """Steps wait with their distributions and power, and are learnt 24 hours at a time.

    Each trajectory replays the scores of all sites from a fixed number of days before, so it goes
    on from step to step. Only their ranks are used, so each site and step keeps its distribution
    (Clark and others, "The Schaake shuffle", 2004).
    """

    def __init__(self, sites: int, clock: Clock, seed: int = 0) -> None:
        self._sites, self._clock, self._per_hour, self._seed = sites, clock, clock.per_hour, seed
        self._day = 24 * self._per_hour
        reach_hours = max(clock.longest_lead / clock.per_hour, _USUAL_LEAD_HOURS) + 24 + SHIFT_HOURS
        self._least_days = math.ceil(reach_hours / 24)
        length = (_SPANS_DAYS[-1] + self._least_days + 1) * self._day
        self._bands = np.zeros((length, 3, sites), np.int16)
        self._known = np.zeros((length, sites), bool)
        self._slower = np.zeros((2, sites))  # the running means that part the bands
        self._widths = np.zeros((2, sites))  # fading sums of the bands' width and of its square
        self._weights, self._ramp_mw = np.array([1.0, 0.0]), 0.0
        self._days_learnt, self._next_day = 0, -1
        self._waiting: dict[int, np.ndarray] = {}
        self._days_at_once = max(_CELLS_AT_ONCE // (self._day * sites), 1)

    def advance(
        self,
        first: int,
        errors: ErrorDistribution,
        power_mw: np.ndarray,
        dues: np.ndarray,
        trajectories: int = 0,
    ) -> np.ndarray:
        """Enter steps (step, site) from `first` on, and return their infeed (step, draw, site).

        `dues` has for each step the newest one whose power it may use. A step may be entered again.
        """
        drawn = np.empty((len(dues), self._sites, trajectories))
        if not len(dues):
            return drawn.swapaxes(1, 2)
        steps = first + np.arange(len(dues))
        learnable = (np.asarray(dues) + 1) // self._day
        cuts = np.flatnonzero((np.diff(learnable) != 0) | (steps[1:] % self._day == 0)) + 1
        for start, stop in pairwise([0, *cuts.tolist(), len(steps)]):
            rows = slice(start, stop)
            self._enter(first + start, errors[rows], power_mw[rows])
            if trajectories or stop == len(steps) or len(self._waiting) > self._days_at_once:
                self._learn_until(learnable[start])
            if trajectories:
                found = self._draw(steps[rows], errors[rows], max(trajectories, LEAST_TRAJECTORIES))
                drawn[rows] = found[..., :trajectories]
        return drawn.swapaxes(1, 2)

    def revise(self, steps: range, power_mw: np.ndarray) -> None:
        """Replace the power (step, site) of steps that wait."""
        for step, values_mw in zip(steps, power_mw, strict=True):
            if (day := self._waiting.get(step // self._day)) is not None:
                day[step % self._day, :, _POWER] = values_mw

    def _enter(self, first: int, errors: ErrorDistribution, power_mw: np.ndarray) -> None:
        day, row = divmod(int(first), self._day)
        if self._next_day < 0:
            self._next_day, count = day, (_SPANS_DAYS[0] + self._least_days + 1) * self._day
            prior = prior_scores(count, self._sites, self._per_hour, self._rng(day))
            self._store(np.arange(-count, 0) + day * self._day, prior)
        knots_mw = errors.knots_mw
        if errors.levels is not LEVELS and not np.array_equal(errors.levels, LEVELS):
            knots_mw = np.apply_along_axis(
                lambda mw: np.interp(LEVELS, errors.levels, mw), -1, knots_mw
            )
        rows = self._waiting_day(day)[row : row + len(power_mw)]
        rows[..., :_FORECAST] = knots_mw
        given = errors.forecast_mw, errors.rating_mw, errors.lowest_mw, errors.highest_mw, power_mw
        for column, values in enumerate(given, _FORECAST):
            rows[..., column] = values

    def _waiting_day(self, day: int) -> np.ndarray:
        if day not in self._waiting:
            self._waiting[day] = np.full((self._day, self._sites, len(LEVELS) + 5), np.nan, "f4")
        return self._waiting[day]

    def _rng(self, day: int) -> np.random.Generator:
        return np.random.default_rng([self._seed, day, 1])

    def _places(self, steps: np.ndarray) -> np.ndarray:
        return steps % len(self._known)

    def _scores(self, steps: np.ndarray) -> np.ndarray:
        return self._bands[self._places(steps)].sum(axis=1) / PER_UNIT

    def _store(self, steps: np.ndarray, scores: np.ndarray) -> None:
        part_into_bands(scores, self._places(steps), self._per_hour, self._slower, self._bands)

    def _learn_until(self, end: int) -> None:
        """Score the days before `end`, several at once, and learn each in turn."""
        for first in range(self._next_day, end, self._days_at_once):
            days = range(first, min(first + self._days_at_once, end))
            waited = np.stack([self._waiting_day(day) for day in days])
            numbers = np.moveaxis(waited[..., _FORECAST:], -1, 0).astype(float, "C")
            forecast_mw, rating_mw, lowest_mw, highest_mw, power_mw = numbers
            knots_mw, ends = waited[..., :_FORECAST], (lowest_mw, highest_mw)
            errors = ErrorDistribution(forecast_mw, rating_mw, knots_mw, LEVELS, *ends)
            error_mw = errors.infeed_mw(power_mw) - forecast_mw
            scores = normal_scores(errors, error_mw)
            low_mw, high_mw = errors.quantile(_WIDTH_LEVELS)
            width_mw = np.where(np.isnan(scores), 0.0, high_mw - low_mw)
            for k, day in enumerate(days):
                self._learn(day, errors[k], error_mw[k], scores[k], width_mw[k])
                del self._waiting[day]
            self._next_day = days.stop

    def _learn(
        self,
        day: int,
        errors: ErrorDistribution,
        error_mw: np.ndarray,
        scores: np.ndarray,
        width_mw: np.ndarray,
    ) -> None:
        steps, known = np.arange(day * self._day, (day + 1) * self._day), ~np.isnan(scores)
        self._known[self._places(steps)], is_whole = known, known.all()
        if not is_whole and np.isnan(error_mw).all():
            self._store(steps, self._scores(steps - _SPANS_DAYS[0] * self._day))
            return
        self._adjust(steps, errors, error_mw)
        trust = self._trust(width_mw)
        kept, added = 1 - trust, trust * scores
        if not is_whole:
            recent = self._scores(steps[0] + np.arange(-_SPANS_DAYS[0] * self._day, 0))
            bridge_gaps(scores, recent, self._rng(day), kept, added)
        self._store(steps, recurrence(kept.T, added.T, self._scores(steps[:1] - 1).T).T.copy())
        self._days_learnt += 1

    def _trust(self, width_mw: np.ndarray) -> np.ndarray:
        """The share by which a score moves toward each new one.

        In a calm, a few kW make a large score. On a windy day, that would be a wild ramp.
        """
        self._widths *= 1 - 1 / _MEMORY_DAYS
        self._widths += width_mw.sum(axis=0), (width_mw**2).sum(axis=0)
        relative = width_mw * (self._widths[0] / np.maximum(self._widths[1], 1e-300))
        return 1 - (1 - np.sqrt(np.minimum(np.maximum(relative, 0.01), 1))) ** (1 / self._per_hour)

    def _adjust(self, steps: np.ndarray, errors: ErrorDistribution, error_mw: np.ndarray) -> None:
        """Weigh the fast band until ramps are as large as real ones, and the fleet's slow swings
        until the real day's energy is as often at the edge of the draws as each of them is."""
        real_mw = (error_mw + errors.forecast_mw)[..., None]
        drawn_mw, gaps = self._draw(steps, errors, _TRIAL_TRAJECTORIES), np.isnan(error_mw)
        if gaps.any():
            drawn_mw[gaps] = np.nan
        else:  # the total tells all
            real_mw, drawn_mw = (mw.sum(axis=1, keepdims=True) for mw in (real_mw, drawn_mw))
        both_mw = np.concatenate([real_mw, drawn_mw], axis=2).swapaxes(1, 2)
        ramps_mw, energies = largest_ramp_mw(both_mw, self._per_hour), np.nansum(both_mw, (0, 2))
        drawn_ramp_mw, days = ramps_mw[1:].sum() / _TRIAL_TRAJECTORIES, self._days_learnt
        self._ramp_mw += (drawn_ramp_mw - self._ramp_mw) / min(days + 1, _MEMORY_DAYS)
        # Even on (-1, 1).
        rank = np.sign(energies[0] - energies[1:]).sum() / (_TRIAL_TRAJECTORIES + 1)
        lack = min((ramps_mw[0] - drawn_ramp_mw) / max(self._ramp_mw, 1e-12), 3), rank**6 - 1 / 7
        for k, (gain, least_gain, least, most) in enumerate(_WEIGHT_RULES):
            moved = self._weights[k] + max(gain / (days + _PRIOR_DAYS), least_gain) * lack[k]
            self._weights[k] = min(max(moved, least), most)

    def _draw(self, steps: np.ndarray, errors: ErrorDistribution, count: int) -> np.ndarray:
        """The infeed (step, site, draw)."""
        trajectories = replays(count, self._sites, self._per_hour, self._seed)
        span = max(days for days in _SPANS_DAYS if days <= max(self._days_learnt, _SPANS_DAYS[0]))
        days_back = self._least_days + (trajectories.share * span).astype(int)
        places = self._places(steps[:, None] + (trajectories.shift_steps - days_back * self._day))
        in_share = np.abs((steps / (_SWEEP_HOURS * self._per_hour) + 0.25) % 1 * 2 - 1)
        in_share = np.minimum(np.maximum(in_share, 1e-3), 1 - 1e-3)
        levels = (np.arange(count) + in_share[:, None]) / count
        return dealt_mw(
            errors, levels, ranked_keys(self._bands, places, self._weights, trajectories)
        )

    def _arrays(self) -> Iterator[tuple[str, np.ndarray]]:
        for name in ("bands", "known", "slower", "widths"):
            yield name, getattr(self, f"_{name}").T
        for day, steps in self._waiting.items():
            yield f"waiting.{day}", steps.swapaxes(0, 1)

    def saved(self) -> dict[str, np.ndarray]:
        """Arrays with a leading axis over the sites. The fleet's few numbers are in every row."""
        fleet = [*self._weights, self._ramp_mw, self._days_learnt, self._next_day]
        return dict(self._arrays()) | {"fleet": np.tile(fleet, (self._sites, 1))}

    def restore(self, saved: Mapping[str, np.ndarray]) -> None:
        waiting = within(saved, "waiting.")
        self._waiting = {int(day): array.swapaxes(0, 1).copy() for day, array in waiting.items()}
        for name, array in self._arrays():
            array[...] = saved[name]
        fleet = saved["fleet"][0]
        self._weights, self._ramp_mw = fleet[:2].copy(), float(fleet[2])
        self._days_learnt, self._next_day = map(int, fleet[3:])

    def for_sites(self, kept: list[int], newcomer_like: list[int]) -> "SchaakeShuffle":
        """For the sites at `kept`, and a newcomer if it has some to be like.

        Its past is half that of the first of these, and half that of one from a week before.
        """
        rows = kept + newcomer_like[:1]
        new = SchaakeShuffle(len(rows), self._clock, self._seed)
        saved = {name: array[rows] for name, array in self.saved().items()}
        if newcomer_like:
            other = np.roll(self._bands.T[newcomer_like[-1]], 7 * self._day, axis=1)
            saved["bands"][-1] = ((other * 1.0 + saved["bands"][-1]) / np.sqrt(2)).clip(-32e3, 32e3)
            for name in saved.keys() - {"bands", "fleet"}:
                saved[name][-1] = np.nan if name.startswith("waiting.") else 0
        new.restore(saved)
        return new
