"""The fleet's and the regions' total power and forecast, as series of their own."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from mosaik_digmm._kernel import kernel
from mosaik_digmm.errors import InputError, suggest
from mosaik_digmm.network.masking import MaskedSum
from mosaik_digmm.network.network import Network
from mosaik_digmm.scheme.part import Part
from mosaik_digmm.scheme.timeline import Timeline

_HIDDEN_AMONG = 2  # real values that a sum holds beside those of the colluders
_REVISION_PU = 1e-4  # a smaller change would not hide another MP's in a difference of two sums
_MAX_UNMEASURED_SHARE = 0.15  # of the rating; beyond it the total would understate the error

# What an MP adds: its rating; its rating again if its measurement is missing; then for each
# value a flag that it is real; then the values in MW. The values are the power of `lead` hours
# ago and the forecasts of the window.
_RATING, _UNMEASURED, _FLAGS = range(3)


@kernel
def _contribute(
    forecast_pu: np.ndarray,
    held_pu: np.ndarray,
    power_pu: np.ndarray,
    window_pu: np.ndarray,
    rating_mw: np.ndarray,
    due: int,
    now: int,
) -> np.ndarray:
    """A missing value gets a stand-in with no error, so every sum is over the same members."""
    count = window_pu.shape[1] + 1
    out = np.zeros((len(rating_mw), _FLAGS + 2 * count))
    for h in range(len(out)):
        flags, values = out[h, _FLAGS : _FLAGS + count], out[h, _FLAGS + count :]
        flags[0] = not math.isnan(power_pu[h, due] - forecast_pu[h, due])
        values[0] = (power_pu[h, due] if flags[0] else held_pu[h, due]) * rating_mw[h]
        out[h, _RATING] = rating_mw[h]
        out[h, _UNMEASURED] = rating_mw[h] * (not flags[0] and not math.isnan(forecast_pu[h, due]))
        last = held_pu[h, now]
        for k in range(1, count):
            flags[k] = not math.isnan(window_pu[h, k - 1])
            last = window_pu[h, k - 1] if flags[k] else last
            values[k] = last * rating_mw[h]
    return out


@kernel
def _read_totals(totals: np.ndarray, rating_mw: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """Return the summed values, NaN where no real value or too few measurements are in them."""
    count = (totals.shape[1] - _FLAGS) // 2
    values = totals[:, _FLAGS + count :].copy()
    for n in range(len(totals)):
        if totals[n, _RATING] > 0:
            rating_mw[n] = totals[n, _RATING]
        for k in range(count):
            if not totals[n, _FLAGS + k] > 0.5:
                values[n, k] = np.nan
        if totals[n, _UNMEASURED] > _MAX_UNMEASURED_SHARE * rating_mw[n]:
            values[n, 0] = np.nan
        measured[n] += not math.isnan(values[n, 0])
    return values


class Totals(Part):
    """The timelines of `count` summed series."""

    def __init__(self, count: int, lead: int, window: int) -> None:
        self.timeline = Timeline(count, lead, window)
        self.rating_mw = np.ones(count)
        self.hours_measured = np.zeros(count, dtype=np.int64)

    def advance(self, hour: int, totals: np.ndarray) -> None:
        values = _read_totals(totals, self.rating_mw, self.hours_measured)
        self.timeline.measure(hour - self.timeline.lead, values[:, 0], self.rating_mw)
        self.timeline.advance(hour, values[:, 1:], self.rating_mw)


class FleetSums(Part):
    """Open sums, for the models whose MPs hide nothing."""

    SHARED: tuple[str, ...] = ("fleet",)

    def __init__(self, network: Network, lead: int, window: int) -> None:
        self._network = network
        self.fleet = Totals(network.copies, lead, window)

    @property
    def available(self) -> bool:
        return self._network.whole

    def advance(self, hour: int, own: Timeline, rating_mw: np.ndarray) -> None:
        buffers = own.forecast_pu, own.held_pu, own.power_pu, own.window_pu
        parts = _contribute(*buffers, rating_mw, own.slot(hour - own.lead), own.slot(hour))
        self.fleet.advance(hour, self._add_up(hour, parts))

    def _add_up(self, hour: int, parts: np.ndarray) -> np.ndarray:
        if self.available:
            return self._network.sum(parts)
        return np.full((self._network.copies, parts.shape[1]), np.nan)


class PrivateSums(FleetSums):
    """Masked sums by region, from which `colluders` MPs can work out no value of another, because

    - the regions do not overlap, and every sum is over all members of one, in MW;
    - a sum is formed only after a masked count has shown `colluders` + 2 real values in it;
    - an hour's power is summed once, and so is its forecast, unless as many MPs have revised it.
    """

    SHARED = ("fleet", "regions", "revealed_mw")

    def __init__(
        self, network: Network, lead: int, window: int, region_of: np.ndarray, colluders: int
    ) -> None:
        super().__init__(network, lead, window)
        self._masked_sum, self._least = MaskedSum(network, colluders), colluders + _HIDDEN_AMONG
        self._members, own_region = np.bincount(region_of), region_of[network.hosted]
        self._in_region = (own_region[:, None] == np.arange(len(self._members)))[..., None]
        self.regions = Totals(network.copies * len(self._members), lead, window)
        self.revealed_mw = np.full((network.copies, len(self._members), window + 2), np.nan)
        # Each MP's part of the revealed forecasts, and by how much that exceeded its final one.
        self.summed_mw = np.full((len(network.hosted), window + 1), np.nan)
        self.excess_pu = np.zeros((len(network.hosted), lead))
        self._formed = np.zeros(self.revealed_mw.shape, dtype=bool)

    @property
    def available(self) -> bool:
        return self._masked_sum.is_safe()

    @property
    def formed(self) -> np.ndarray:
        """Which sums (region, value) the last hour has revealed."""
        return self._formed[0]

    def _by_region(self, values: np.ndarray) -> np.ndarray:
        sums = self._masked_sum(values.reshape(len(values), -1))
        return sums.reshape(*self.revealed_mw.shape[:2], -1)

    def _add_up(self, hour: int, parts: np.ndarray) -> np.ndarray:
        self.revealed_mw[..., 1:-1] = self.revealed_mw[..., 2:]
        self.revealed_mw[..., [0, -1]] = np.nan
        self.summed_mw[:, :-1], self.summed_mw[:, -1] = self.summed_mw[:, 1:], np.nan
        split = _FLAGS + self.revealed_mw.shape[2]
        facts, values_mw, rating_mw = parts[:, :split], parts[:, split:], parts[:, _RATING]
        # A revision that could not be summed is taken off the power too, so the error is right.
        excess_pu = self.excess_pu[:, hour % self.excess_pu.shape[1]]
        values_mw[:, 0] += excess_pu * rating_mw
        if self.available:
            facts = self._reveal(facts, values_mw)
        else:
            facts = np.zeros((*self.revealed_mw.shape[:2], split))
            self._formed[:] = False
        excess_pu[:] = np.nan_to_num(self.summed_mw[:, 0] - values_mw[:, 1]) / rating_mw

        facts[..., _FLAGS:] = ~np.isnan(self.revealed_mw)
        totals = np.concatenate([facts, self.revealed_mw], axis=2)
        self.regions.advance(hour, totals.reshape(-1, totals.shape[2]))
        return totals.sum(axis=1)

    def _reveal(self, facts: np.ndarray, values_mw: np.ndarray) -> np.ndarray:
        """Count, then form the sums that the counts allow. Return the summed `facts`."""
        moved = np.abs(values_mw[:, 1] - self.summed_mw[:, 0]) > _REVISION_PU * facts[:, _RATING]
        revised = moved * facts[:, _FLAGS + 1]
        counts = self._by_region(np.column_stack([facts, revised])[:, None] * self._in_region)
        real = counts[..., _FLAGS:-1]
        enough = real >= self._least
        enough[..., 2:] = real[..., 2:] == self._members[:, None]  # a coming hour can wait
        self._formed = enough & np.isnan(self.revealed_mw)
        self._formed[..., 1] |= counts[..., -1] >= self._least
        taken = self._in_region & self._formed
        self.revealed_mw[self._formed] = self._by_region(values_mw[:, None] * taken)[self._formed]
        np.copyto(self.summed_mw, values_mw[:, 1:], where=taken.any(axis=1)[:, 1:])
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
