"""The fleet's and the regions' total power and forecast, as series of their own."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mosaik_digmm._kernel import inner, kernel
from mosaik_digmm._stateful import Part, Record
from mosaik_digmm.clock import Clock
from mosaik_digmm.errors import InputError, suggest
from mosaik_digmm.kinds import KINDS, LOAD, SOLAR, SPAN_PER_RATING, WIND
from mosaik_digmm.network.masking import MaskedSum
from mosaik_digmm.network.network import Network
from mosaik_digmm.scheme.replay import Seen, Timeline, per_unit

_RATINGS = len(KINDS)
_ROUNDING_PU = 1e-7  # what a sum may be off by, where it is at 0 or at its top
_HIDDEN_AMONG = 2  # secret values that a sum holds beside those of the colluders
_CHANGE_PU = 1e-4  # a smaller change would not hide another MP's in a difference of two sums
_END_PU = 1e-3  # what the meter of a site at a standstill, or at its rating, may be off by
_MAX_UNMEASURED_SHARE = 0.15  # of the rating; beyond it the total would understate the error


class _Layout(NamedTuple):
    """Where things lie in what an MP adds in a step, after its rating in the place of its kind.

    The values, in MW, are the errors that are due and then the window's forecasts above its lowest
    infeed. `unmeasured` has its span for each missing measurement. Flags say that a value is
    `known`, and for the private sums that it is `secret` too.
    """

    due_count: int
    unmeasured: int
    known: int
    secret: int
    values: int
    end: int


class Summed(NamedTuple):
    """The fleet's total in each copy, its regions' in turn, and its count of measured steps."""

    fleet: Seen
    regions: Seen
    steps_measured: np.ndarray


@inner
def _layout(due_count: int, width: int) -> _Layout:
    known, count = _RATINGS + due_count, due_count + width
    return _Layout(due_count, _RATINGS, known, known + count, known + 2 * count, known + 3 * count)


@inner
def _add_error(row: np.ndarray, at: _Layout, k: int, due: Record) -> None:
    error = due.power_pu - due.forecast_pu
    row[at.known + k] = not math.isnan(error) or due.span_mw == 0
    if not math.isnan(error):
        row[at.values + k] = error * due.span_mw
    elif not math.isnan(due.forecast_pu):
        row[at.unmeasured + k] = due.span_mw


@kernel
def _contribute(own: Seen, parts: np.ndarray) -> None:
    """Lay the steps end to end in each MP's row of zeros.

    A missing value gets a stand-in with no error, so every sum is over the same members.
    """
    start, width = 0, own.window_pu.shape[2]
    for t in range(len(own.ticks)):
        tick = own.ticks[t]
        at = _layout(tick.due + 1 - tick.first_due, width)
        earlier = tick.first_due - own.ticks[0].first_due
        for h in range(len(parts)):
            row, kind, span = parts[h, start:], own.kind[h], own.span_mw[h]
            row[kind], last = span / SPAN_PER_RATING[kind], own.held_pu[t, h]
            for k in range(at.due_count):
                _add_error(row, at, k, own.due[earlier + k, h])
            for ahead in range(width):
                forecast, k = own.window_pu[t, h, ahead], at.due_count + ahead
                last = last if math.isnan(forecast) else forecast
                row[at.known + k] = not math.isnan(forecast) or span == 0
                row[at.values + k] = last * span
        start += at.end


@inner
def _total_power_pu(row: np.ndarray, at: _Layout, k: int, forecast_pu: float, span: float) -> float:
    if not (row[at.known + k] > 0.5 and row[at.unmeasured + k] < _MAX_UNMEASURED_SHARE * span):
        return np.nan
    power = forecast_pu + row[at.values + k] / span
    return 0.0 if power <= _ROUNDING_PU else 1.0 if power >= 1 - _ROUNDING_PU else power


@kernel
def _read_totals(
    totals: np.ndarray,
    ticks: np.ndarray,
    past: tuple[np.ndarray, np.ndarray, np.ndarray],
    span_mw: np.ndarray,
    window_pu: np.ndarray,
    power_pu: np.ndarray,
    measured: np.ndarray,
) -> None:
    """Write the forecasts, the power, and how many steps each tick has found measured.

    The power of a step before these goes to its slot in the `past`.
    """
    past_forecast_pu, past_power_pu, past_span_mw = past
    start, width = 0, window_pu.shape[2]
    for t in range(len(ticks)):
        at = _layout(ticks[t].due + 1 - ticks[t].first_due, width)
        for n in range(len(totals)):
            row = totals[n, start:]
            for ahead in range(width):
                k = at.due_count + ahead
                forecast_mw = row[at.values + k] if row[at.known + k] > 0.5 else np.nan
                window_pu[t, n, ahead] = per_unit(forecast_mw, span_mw[n], WIND)
            for k in range(at.due_count):
                due = ticks[t].first_due + k
                own = due - ticks[0].step
                if own >= 0:
                    power = _total_power_pu(row, at, k, window_pu[own, n, 0], span_mw[n])
                    power_pu[own, n] = power
                else:
                    slot = n, due % past_span_mw.shape[1]
                    power = _total_power_pu(row, at, k, past_forecast_pu[slot], past_span_mw[slot])
                    past_power_pu[slot] = power
                measured[t, n] += not math.isnan(power)
        start += at.end


class Totals(Part):
    """The timelines of `count` summed series, and their ratings by kind."""

    def __init__(self, count: int, clock: Clock) -> None:
        self.timeline, self._width = Timeline(np.full(count, WIND), clock), clock.window_steps + 1
        self.rating_mw = np.zeros((count, len(KINDS)))
        self.steps_measured = np.zeros(count, dtype=np.int64)

    def advance(self, ticks: np.ndarray, totals: np.ndarray) -> Summed:
        line, shape = self.timeline, (len(ticks), len(totals))
        np.copyto(self.rating_mw, totals[:, :_RATINGS], where=~np.isnan(totals[:, :1]))
        span_mw = (self.rating_mw * SPAN_PER_RATING).sum(axis=1)
        is_solar = (span_mw > 0) & (self.rating_mw[:, WIND] + self.rating_mw[:, LOAD] == 0)
        line.kind[:] = np.where(is_solar, SOLAR, WIND)
        window_pu, power_pu = np.empty((*shape, self._width)), np.full(shape, np.nan)
        past, measured = (line.forecast_pu, line.power_pu, line.span_mw), np.zeros(shape, np.int64)
        _read_totals(totals, ticks, past, span_mw, window_pu, power_pu, measured)
        measured = self.steps_measured + measured.cumsum(axis=0)
        self.steps_measured[:] = measured[-1]
        seen = line.advance(ticks, window_pu, power_pu, span_mw)
        return Summed(seen, seen, measured)


class FleetSums(Part):
    """Open sums, for the models whose MPs hide nothing. The fleet is their only region."""

    SHARED: tuple[str, ...] = ("fleet",)

    def __init__(self, network: Network, clock: Clock) -> None:
        self._network = network
        self.fleet = Totals(network.copies, clock)

    @property
    def available(self) -> bool:
        return self._network.whole

    def advance(self, own: Seen) -> Summed:
        parts = _parts(own)
        if self.available:
            return self.fleet.advance(own.ticks, self._network.sum(parts, len(own.ticks)))
        return self.fleet.advance(own.ticks, np.full(parts[: self._network.copies].shape, np.nan))


def _parts(own: Seen) -> np.ndarray:
    steps, sites, width = own.window_pu.shape
    size = _layout(len(own.due), width).end + (steps - 1) * _layout(0, width).end
    _contribute(own, parts := np.zeros((sites, size)))
    return parts


def _off_the_ends(values_pu: np.ndarray) -> np.ndarray:
    """NaN in place of a value at 0 or at the rating, which anyone can tell."""
    return np.where((values_pu > _END_PU) & (values_pu < 1 - _END_PU), values_pu, np.nan)


def _has_moved(values_pu: np.ndarray, last_pu: np.ndarray) -> np.ndarray:
    """Whether each value (MP, step) differs from the known one before it, at first `last_pu`."""
    moved = np.zeros(values_pu.shape, bool)
    for step, value_pu in enumerate(values_pu.T):
        moved[:, step] = np.abs(value_pu - last_pu) > _CHANGE_PU
        last_pu = np.where(np.isnan(value_pu), last_pu, value_pu)
    return moved


class PrivateSums(FleetSums):
    """Masked sums by region, from which `colluders` MPs can work out no value of another, because

    - the regions do not overlap, and every sum is over all members of one, in MW;
    - a sum is formed only after a masked count has shown `colluders` + 2 secret values in it;
    - a value is no secret if it is missing, at 0 or the rating, or the same as the one before;
    - a step's error is summed once, and so is its forecast, unless as many MPs have revised it.
    """

    SHARED = ("fleet", "regions", "revealed_mw", "earlier_mw")

    def __init__(
        self, network: Network, clock: Clock, region_of: np.ndarray, colluders: int
    ) -> None:
        super().__init__(network, clock)
        self._masked_sum, self._least = MaskedSum(network, colluders), colluders + _HIDDEN_AMONG
        self._members, own_region = np.bincount(region_of), region_of[network.hosted]
        self._in_region = (own_region[:, None] == np.arange(len(self._members)))[..., None]
        self.regions = Totals(network.copies * len(self._members), clock)
        width = clock.window_steps + 1
        self.revealed_mw = np.full((network.copies, len(self._members), width), np.nan)
        self.summed_mw = np.full((len(network.hosted), width), np.nan)  # each MP's part of those
        self.earlier_mw = np.full((*self.revealed_mw.shape[:2], clock.per_hour), np.nan)
        self.last_pu = np.zeros((len(network.hosted), 3))  # power, error and forecast

    @property
    def available(self) -> bool:
        return self._masked_sum.is_safe()

    @property
    def formed_mw(self) -> np.ndarray:
        """The last step's new sums (region, value) of due errors and then forecasts, or NaN."""
        return self._formed_mw[0]

    def _by_region(self, values: np.ndarray) -> np.ndarray:
        sums = self._masked_sum(values.reshape(len(values), -1))
        return sums.reshape(*self.revealed_mw.shape[:2], -1)

    def advance(self, own: Seen) -> Summed:
        parts, start = _parts(own), 0
        totals = np.empty((*self.revealed_mw.shape[:2], parts.shape[1]))
        for step in range(len(own.ticks)):
            one = own.part(step, step + 1)
            at = _layout(len(one.due), own.window_pu.shape[2])
            parts[:, start + at.secret : start + at.values] = self._secrets(one)
            totals[..., start : start + at.end] = self._add_up(parts[:, start : start + at.end], at)
            start += at.end
        regions = self.regions.advance(own.ticks, totals.reshape(-1, parts.shape[1])).fleet
        return self.fleet.advance(own.ticks, totals.sum(axis=1))._replace(regions=regions)

    def _secrets(self, own: Seen) -> np.ndarray:
        """Which of one step's due errors, and then of its forecasts, the others cannot tell."""
        power_pu, window_pu = _off_the_ends(own.due["power_pu"].T), _off_the_ends(own.window_pu[0])
        error_pu = power_pu - own.due["forecast_pu"].T
        last_power, last_error, last_forecast = self.last_pu.T
        # The sums of errors and of forecasts add up to that of the power, so it must be secret too.
        errors = _has_moved(error_pu, last_error) & (np.abs(error_pu) > _CHANGE_PU)
        errors &= _has_moved(power_pu, last_power)
        forecasts = _has_moved(window_pu, last_forecast)
        for last_pu, values_pu in zip(
            self.last_pu.T, (power_pu, error_pu, window_pu[:, :1]), strict=True
        ):
            for value_pu in values_pu.T:
                np.copyto(last_pu, value_pu, where=~np.isnan(value_pu))
        return np.hstack([errors, forecasts])

    def _held_mw(self, all_known: np.ndarray) -> np.ndarray:
        """The forecasts' sums. Where too few have moved, the last one of the hour stands in."""
        sums_mw = np.concatenate([self.earlier_mw, self.revealed_mw], axis=2)
        held_mw, steps = self.revealed_mw.copy(), self.earlier_mw.shape[2]
        for back in range(1, steps):
            np.copyto(
                held_mw, sums_mw[..., steps - back : -back], where=np.isnan(held_mw) & all_known
            )
        return held_mw

    def _add_up(self, parts: np.ndarray, at: _Layout) -> np.ndarray:
        self.earlier_mw[:] = np.concatenate(
            [self.earlier_mw[..., 1:], self.revealed_mw[..., :1]], 2
        )
        for window in (self.revealed_mw, self.summed_mw):
            window[..., :-1], window[..., -1] = window[..., 1:], np.nan
        totals = np.full((*self.revealed_mw.shape[:2], at.end), np.nan)
        self._formed_mw = totals[..., at.values :].copy()
        if self.available:
            totals[..., : at.values] = self._reveal(
                parts[:, : at.values], parts[:, at.values :], at
            )
        all_known = totals[..., at.known + at.due_count : at.secret] == self._members[:, None]
        known_mw = np.concatenate(
            [self._formed_mw[..., : at.due_count], self._held_mw(all_known)], 2
        )
        totals[..., at.known : at.secret], totals[..., at.values :] = ~np.isnan(known_mw), known_mw
        return totals

    def _reveal(self, facts: np.ndarray, values_mw: np.ndarray, at: _Layout) -> np.ndarray:
        """Count, then form the sums that the counts allow. Return the summed `facts`."""
        now, rating_mw = at.due_count, facts[:, :_RATINGS].sum(axis=1)
        moved = np.abs(values_mw[:, now] - self.summed_mw[:, 0]) > _CHANGE_PU * rating_mw
        revised = moved * facts[:, at.secret + now]
        counts = self._by_region(np.column_stack([facts, revised])[:, None] * self._in_region)
        forms = counts[..., at.secret : -1] >= self._least
        # A coming step can wait until every member has its forecast.
        forms[..., now + 1 :] &= (
            counts[..., at.known + now + 1 : at.secret] == self._members[:, None]
        )
        forms[..., now:] &= np.isnan(self.revealed_mw)
        forms[..., now] |= counts[..., -1] >= self._least
        taken = self._in_region & forms
        np.copyto(self._formed_mw, self._by_region(values_mw[:, None] * taken), where=forms)
        np.copyto(self.revealed_mw, self._formed_mw[..., now:], where=forms[..., now:])
        np.copyto(self.summed_mw, values_mw[:, now:], where=taken.any(axis=1)[:, now:])
        return counts[..., :-1]


def number_regions(
    sites: Sequence[str], regions: Mapping[str, str] | None, colluders: int
) -> np.ndarray:
    """Return each site's region as a number; with no `regions`, the fleet is the only one."""
    regions = regions or dict.fromkeys(sites, "the fleet")
    for site in regions:
        if site not in sites:
            raise InputError(
                f"The regions name unknown site '{site}'. In Python, map each site to its region. "
                f"{suggest(site, sites)}"
            )
    for site in sites:
        if site not in regions:
            raise InputError(f"Site '{site}' has no region. Give every site one, or none.")
    for region, count in Counter(regions.values()).items():
        if count < (least := colluders + _HIDDEN_AMONG):
            raise InputError(
                f"With colluders = {colluders}, the private model reveals only sums over at least "
                f"{least} MPs, and '{region}' has {count}. Merge it with another region, or "
                "add sites."
            )
    return np.unique([regions[site] for site in sites], return_inverse=True)[1]
