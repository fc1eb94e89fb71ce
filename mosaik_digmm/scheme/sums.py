"""The fleet's and the regions' total power and forecast, as series of their own."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mosaik_digmm._kernel import kernel
from mosaik_digmm.clock import Clock, Tick
from mosaik_digmm.errors import InputError, suggest
from mosaik_digmm.network.masking import MaskedSum
from mosaik_digmm.network.network import Network
from mosaik_digmm.scheme.part import Part
from mosaik_digmm.scheme.timeline import Timeline

_RATING = 0
_HIDDEN_AMONG = 2  # real values that a sum holds beside those of the colluders
_REVISION_PU = 1e-4  # a smaller change would not hide another MP's in a difference of two sums
_MAX_UNMEASURED_SHARE = 0.15  # of the rating; beyond it the total would understate the error


class _Layout(NamedTuple):
    """Where things lie in what an MP adds, after its rating.

    `unmeasured` is its rating again for each missing measurement. The values, in MW, are the
    powers that are due and then the window's forecasts. A flag says that a value is real.
    """

    due_count: int
    unmeasured: int
    flags: int
    values: int
    end: int


def _layout(tick: Tick, window_pu: np.ndarray) -> _Layout:
    due_count = len(tick.dues)
    flags, count = 1 + due_count, due_count + window_pu.shape[1]
    return _Layout(due_count, 1, flags, flags + count, flags + 2 * count)


@kernel
def _contribute(
    forecast_pu: np.ndarray,
    held_pu: np.ndarray,
    power_pu: np.ndarray,
    window_pu: np.ndarray,
    rating_mw: np.ndarray,
    tick: Tick,
    at: _Layout,
) -> np.ndarray:
    """A missing value gets a stand-in with no error, so every sum is over the same members."""
    out, span = np.zeros((len(rating_mw), at.end)), forecast_pu.shape[1]
    for h, rating in enumerate(rating_mw):
        flags, values = out[h, at.flags : at.values], out[h, at.values :]
        out[h, _RATING] = rating
        for k in range(at.due_count):
            due = (tick.first_due + k) % span
            flags[k] = not math.isnan(power_pu[h, due] - forecast_pu[h, due])
            values[k] = (power_pu[h, due] if flags[k] else held_pu[h, due]) * rating
            if not flags[k] and not math.isnan(forecast_pu[h, due]):
                out[h, at.unmeasured + k] = rating
        last = held_pu[h, tick.step % span]
        for ahead, forecast in enumerate(window_pu[h]):
            flags[at.due_count + ahead] = not math.isnan(forecast)
            last = last if math.isnan(forecast) else forecast
            values[at.due_count + ahead] = last * rating
    return out


@kernel
def _read_totals(
    totals: np.ndarray, rating_mw: np.ndarray, measured: np.ndarray, at: _Layout
) -> tuple[np.ndarray, np.ndarray]:
    """Return power (due step, n) and windows (n, step), NaN where too little is real in them."""
    values = totals[:, at.values :].copy()
    for n in range(len(totals)):
        if totals[n, _RATING] > 0:
            rating_mw[n] = totals[n, _RATING]
        for k in range(values.shape[1]):
            if not totals[n, at.flags + k] > 0.5:
                values[n, k] = np.nan
        for k in range(at.due_count):
            if totals[n, at.unmeasured + k] > _MAX_UNMEASURED_SHARE * rating_mw[n]:
                values[n, k] = np.nan
            measured[n] += not math.isnan(values[n, k])
    return values[:, : at.due_count].T.copy(), values[:, at.due_count :].copy()


class Totals(Part):
    """The timelines of `count` summed series."""

    def __init__(self, count: int, clock: Clock) -> None:
        self.timeline = Timeline(count, clock)
        self.rating_mw = np.ones(count)
        self.steps_measured = np.zeros(count, dtype=np.int64)

    def advance(self, tick: Tick, totals: np.ndarray, at: _Layout) -> None:
        power_mw, window_mw = _read_totals(totals, self.rating_mw, self.steps_measured, at)
        for k, due in enumerate(tick.dues):
            self.timeline.measure(due, power_mw[k], self.rating_mw)
        self.timeline.advance(tick, window_mw, self.rating_mw)


class FleetSums(Part):
    """Open sums, for the models whose MPs hide nothing."""

    SHARED: tuple[str, ...] = ("fleet",)

    def __init__(self, network: Network, clock: Clock) -> None:
        self._network = network
        self.fleet = Totals(network.copies, clock)

    @property
    def available(self) -> bool:
        return self._network.whole

    def advance(self, tick: Tick, own: Timeline, rating_mw: np.ndarray) -> None:
        buffers = own.forecast_pu, own.held_pu, own.power_pu, own.window_pu
        at = _layout(tick, own.window_pu)
        parts = _contribute(*buffers, rating_mw, tick, at)
        self.fleet.advance(tick, self._add_up(tick, parts, at), at)

    def _add_up(self, tick: Tick, parts: np.ndarray, at: _Layout) -> np.ndarray:
        if self.available:
            return self._network.sum(parts)
        return np.full((self._network.copies, at.end), np.nan)


class PrivateSums(FleetSums):
    """Masked sums by region, from which `colluders` MPs can work out no value of another, because

    - the regions do not overlap, and every sum is over all members of one, in MW;
    - a sum is formed only after a masked count has shown `colluders` + 2 real values in it;
    - a step's power is summed once, and so is its forecast, unless as many MPs have revised it.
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
        # Each MP's part of the revealed forecasts, and by how much that exceeded its final one.
        self.summed_mw = np.full((len(network.hosted), width), np.nan)
        self.excess_pu = np.zeros((len(network.hosted), clock.longest_lead))

    @property
    def available(self) -> bool:
        return self._masked_sum.is_safe()

    @property
    def formed_mw(self) -> np.ndarray:
        """The last step's new sums (region, value) of due powers and then forecasts, or NaN."""
        return self._formed_mw[0]

    def _by_region(self, values: np.ndarray) -> np.ndarray:
        sums = self._masked_sum(values.reshape(len(values), -1))
        return sums.reshape(*self.revealed_mw.shape[:2], -1)

    def _add_up(self, tick: Tick, parts: np.ndarray, at: _Layout) -> np.ndarray:
        for window in (self.revealed_mw, self.summed_mw):
            window[..., :-1], window[..., -1] = window[..., 1:], np.nan
        facts, values_mw, rating_mw = (
            parts[:, : at.values],
            parts[:, at.values :],
            parts[:, _RATING],
        )
        now, span = at.due_count, self.excess_pu.shape[1]
        # A revision that could not be summed is taken off the power too, so the error is right.
        for k, due in enumerate(tick.dues):
            values_mw[:, k] += self.excess_pu[:, due % span] * rating_mw
        totals = np.zeros((*self.revealed_mw.shape[:2], at.end))
        self._formed_mw = np.full(totals[..., at.values :].shape, np.nan)
        if self.available:
            totals[..., : at.values] = self._reveal(facts, values_mw, at)
        excess_mw = np.nan_to_num(self.summed_mw[:, 0] - values_mw[:, now])
        self.excess_pu[:, tick.step % span] = excess_mw / rating_mw

        known_mw = np.concatenate([self._formed_mw[..., :now], self.revealed_mw], axis=2)
        totals[..., at.flags : at.values], totals[..., at.values :] = ~np.isnan(known_mw), known_mw
        self.regions.advance(tick, totals.reshape(-1, at.end), at)
        return totals.sum(axis=1)

    def _reveal(self, facts: np.ndarray, values_mw: np.ndarray, at: _Layout) -> np.ndarray:
        """Count, then form the sums that the counts allow. Return the summed `facts`."""
        now = at.due_count
        moved = np.abs(values_mw[:, now] - self.summed_mw[:, 0]) > _REVISION_PU * facts[:, _RATING]
        revised = moved * facts[:, at.flags + now]
        counts = self._by_region(np.column_stack([facts, revised])[:, None] * self._in_region)
        real = counts[..., at.flags : -1]
        forms = real >= self._least
        forms[..., now + 1 :] = real[..., now + 1 :] == self._members[:, None]  # these can wait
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
