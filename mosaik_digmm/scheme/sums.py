"""The fleet's and the regions' total power and forecast, as series of their own."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mosaik_digmm._kernel import kernel
from mosaik_digmm.clock import Clock, Tick
from mosaik_digmm.errors import InputError, suggest
from mosaik_digmm.kinds import KINDS, LOAD, SOLAR, SPAN_PER_RATING, WIND
from mosaik_digmm.network.masking import MaskedSum
from mosaik_digmm.network.network import Network
from mosaik_digmm.scheme.part import Part
from mosaik_digmm.scheme.timeline import DARK_PU, Timeline

_RATINGS = len(KINDS)
_ROUNDING_PU = 1e-7  # what a sum may be off by, where it is at 0 or at its top
_HIDDEN_AMONG = 2  # secret values that a sum holds beside those of the colluders
_REVISION_PU = 1e-4  # a smaller change would not hide another MP's in a difference of two sums
_MAX_UNMEASURED_SHARE = 0.15  # of the rating; beyond it the total would understate the error


class _Layout(NamedTuple):
    """Where things lie in what an MP adds, after its rating in the place of its kind.

    The values, in MW, are the errors that are due and then the window's forecasts above its lowest
    infeed. `unmeasured` has its span for each missing measurement. Flags say that a value is
    `known`, and that it is `secret` too: anyone can tell the power of a site that is idle.
    """

    due_count: int
    unmeasured: int
    known: int
    secret: int
    values: int
    end: int


def _layout(tick: Tick, window_pu: np.ndarray) -> _Layout:
    due_count = len(tick.dues)
    known, count = _RATINGS + due_count, due_count + window_pu.shape[1]
    return _Layout(due_count, _RATINGS, known, known + count, known + 2 * count, known + 3 * count)


@kernel
def _contribute(
    forecast_pu: np.ndarray,
    held_pu: np.ndarray,
    power_pu: np.ndarray,
    window_pu: np.ndarray,
    span_mw: np.ndarray,
    kind: np.ndarray,
    tick: Tick,
    at: _Layout,
) -> np.ndarray:
    """A missing value gets a stand-in with no error, so every sum is over the same members."""
    out, slots = np.zeros((len(kind), at.end)), forecast_pu.shape[1]
    for h, row in enumerate(out):
        known, secret, values = row[at.known :], row[at.secret :], row[at.values :]
        span, dark_pu = span_mw[h, tick.step % slots], DARK_PU if kind[h] == SOLAR else -1.0
        row[kind[h]] = span / SPAN_PER_RATING[kind[h]]
        for k in range(at.due_count):
            due = (tick.first_due + k) % slots
            error = power_pu[h, due] - forecast_pu[h, due]
            known[k] = not math.isnan(error) or span_mw[h, due] == 0
            secret[k] = not math.isnan(error) and power_pu[h, due] > dark_pu
            if not math.isnan(error):
                values[k] = error * span_mw[h, due]
            elif not math.isnan(forecast_pu[h, due]):
                row[at.unmeasured + k] = span_mw[h, due]
        last = held_pu[h, tick.step % slots]
        for k, forecast in enumerate(window_pu[h], at.due_count):
            known[k], secret[k] = not math.isnan(forecast) or span == 0, forecast > dark_pu
            last = last if math.isnan(forecast) else forecast
            values[k] = last * span
    return out


@kernel
def _read_totals(
    totals: np.ndarray,
    at: _Layout,
    first_due: int,
    forecast_pu: np.ndarray,
    power_pu: np.ndarray,
    span_mw: np.ndarray,
    kind: np.ndarray,
    rating_mw: np.ndarray,
    measured: np.ndarray,
) -> np.ndarray:
    """Enter the ratings and the power; return the windows, NaN where nothing is known in them."""
    windows_mw = totals[:, at.values + at.due_count :].copy()
    for n, row in enumerate(totals):
        if not math.isnan(row[WIND]):
            for k in range(_RATINGS):
                rating_mw[n, k] = row[k]
            kind[n] = SOLAR if row[SOLAR] > 0 and row[WIND] + row[LOAD] == 0 else WIND
        for k in range(at.due_count):
            due = (first_due + k) % span_mw.shape[1]
            span = span_mw[n, due]
            if row[at.known + k] > 0.5 and row[at.unmeasured + k] < _MAX_UNMEASURED_SHARE * span:
                power = forecast_pu[n, due] + row[at.values + k] / span
                if not math.isnan(power):
                    inside = _ROUNDING_PU < power < 1 - _ROUNDING_PU
                    power_pu[n, due] = power if inside else 1.0 * (power > 0.5)
                    measured[n] += 1
        for k in range(windows_mw.shape[1]):
            if not row[at.known + at.due_count + k] > 0.5:
                windows_mw[n, k] = np.nan
    return windows_mw


class Totals(Part):
    """The timelines of `count` summed series, and their ratings by kind."""

    def __init__(self, count: int, clock: Clock) -> None:
        self.timeline = Timeline(np.full(count, WIND), clock)
        self.rating_mw = np.zeros((count, len(KINDS)))
        self.steps_measured = np.zeros(count, dtype=np.int64)

    def advance(self, tick: Tick, totals: np.ndarray, at: _Layout) -> None:
        line = self.timeline
        state = line.forecast_pu, line.power_pu, line.span_mw, line.kind, self.rating_mw
        windows_mw = _read_totals(totals, at, tick.first_due, *state, self.steps_measured)
        line.advance(tick, windows_mw, self.rating_mw @ SPAN_PER_RATING)


class FleetSums(Part):
    """Open sums, for the models whose MPs hide nothing."""

    SHARED: tuple[str, ...] = ("fleet",)

    def __init__(self, network: Network, clock: Clock) -> None:
        self._network = network
        self.fleet = Totals(network.copies, clock)

    @property
    def available(self) -> bool:
        return self._network.whole

    def advance(self, tick: Tick, own: Timeline) -> None:
        buffers = own.forecast_pu, own.held_pu, own.power_pu, own.window_pu, own.span_mw
        at = _layout(tick, own.window_pu)
        parts = _contribute(*buffers, own.kind, tick, at)
        self.fleet.advance(tick, self._add_up(tick, parts, at), at)

    def _add_up(self, tick: Tick, parts: np.ndarray, at: _Layout) -> np.ndarray:
        if self.available:
            return self._network.sum(parts)
        return np.full((self._network.copies, at.end), np.nan)


class PrivateSums(FleetSums):
    """Masked sums by region, from which `colluders` MPs can work out no value of another, because

    - the regions do not overlap, and every sum is over all members of one, in MW;
    - a sum is formed only after a masked count has shown `colluders` + 2 secret values in it;
    - a step's error is summed once, and so is its forecast, unless as many MPs have revised it.
    """

    SHARED = ("fleet", "regions", "revealed_mw")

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

    def _add_up(self, tick: Tick, parts: np.ndarray, at: _Layout) -> np.ndarray:
        for window in (self.revealed_mw, self.summed_mw):
            window[..., :-1], window[..., -1] = window[..., 1:], np.nan
        totals = np.full((*self.revealed_mw.shape[:2], at.end), np.nan)
        self._formed_mw = totals[..., at.values :].copy()
        if self.available:
            totals[..., : at.values] = self._reveal(
                parts[:, : at.values], parts[:, at.values :], at
            )
        known_mw = np.concatenate([self._formed_mw[..., : at.due_count], self.revealed_mw], axis=2)
        totals[..., at.known : at.secret], totals[..., at.values :] = ~np.isnan(known_mw), known_mw
        self.regions.advance(tick, totals.reshape(-1, at.end), at)
        return totals.sum(axis=1)

    def _reveal(self, facts: np.ndarray, values_mw: np.ndarray, at: _Layout) -> np.ndarray:
        """Count, then form the sums that the counts allow. Return the summed `facts`."""
        now, rating_mw = at.due_count, facts[:, :_RATINGS].sum(axis=1)
        moved = np.abs(values_mw[:, now] - self.summed_mw[:, 0]) > _REVISION_PU * rating_mw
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
