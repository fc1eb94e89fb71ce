"""Masked sums by region, from which `colluders` owners can work out no value of another.

The rule, as docs/method/privacy.md states it:

1. Regions do not overlap, and have sites of at least `colluders` + 2 owners: `number_regions`.
2. A value that the others can tell is no secret: `_secret_errors` and `_secret_forecasts`.
3. A sum is formed only if a masked count has shown `colluders` + 2 owners with a secret in it.
4. A step's error is summed once. So is its forecast, unless as many owners have revised it.
5. A part of a split graph sums no coming step, as its members may have changed by then: `narrow`.
6. Where parts of the fleet form their own sums, it forms none: `fleet_sums` is false.

`PrivateSums._step` applies 3 to 5, and `of_members` applies 3 to the pool's model.
"""

from collections.abc import Mapping

import numpy as np

from mosaik_digmm.common.clock import Clock
from mosaik_digmm.common.kinds import Ranges
from mosaik_digmm.errors import InputError, listing, suggest, warn
from mosaik_digmm.estimators.recurrence import fill_forward, filled
from mosaik_digmm.network.masking import MaskedSum
from mosaik_digmm.network.network import Network
from mosaik_digmm.scheme.replay import Replay, Stretch
from mosaik_digmm.scheme.settings import SchemeSettings
from mosaik_digmm.scheme.sums import (
    NEW_STEP_FIELDS,
    FleetSeries,
    FleetSums,
    Members,
    Summands,
    as_series,
    sum_each,
)

HIDDEN_AMONG = 2  # owners with a secret value in a sum, beside the colluders
_CHANGE_PU = 1e-4  # a smaller change would not hide another owner's in a difference of two sums
_END_PU = 1e-3  # what the meter of a site at a standstill, or at its rating, may be off by
_LEAST_WIDTH_MW = 1e-3  # of a distribution, for it to be a secret
_FACTS = [name for name in Summands._fields if name not in ("forecast_mw", "error_mw")]
"""These are ratings and counts, and no secret."""


def _off_the_ends(values_pu: np.ndarray, zero_pu: np.ndarray) -> np.ndarray:
    """NaN in place of a value of no power, or at an end of the range."""
    is_inside = (values_pu > _END_PU) & (values_pu < 1 - _END_PU)
    return np.where(is_inside & (np.abs(values_pu - zero_pu) > _END_PU), values_pu, np.nan)


def _known_before(own: Stretch, name: str, by_row: np.ndarray, rows: slice) -> np.ndarray:
    """For each of the `rows`, the last value before it that was not NaN."""
    last = own.running(f"last_secret_{name}", np.isnan(by_row), filled(by_row), rows=rows)
    return last[:, rows.start - 1 : rows.stop - 1]


def _secret_errors(own: Stretch, zero_pu: np.ndarray) -> np.ndarray:
    """By step that becomes due. The sums add up to that of the power, so it must be secret too."""
    power_pu = _off_the_ends(own.power_pu, zero_pu)
    error_pu = power_pu - own.forecast_pu
    is_secret = np.abs(error_pu[:, own.due]) > _CHANGE_PU
    for name, values_pu in (("power", power_pu), ("error", error_pu)):
        change_pu = values_pu[:, own.due] - _known_before(own, name, values_pu, own.due)
        is_secret &= np.abs(change_pu) > _CHANGE_PU
    return is_secret


def _secret_forecasts(own: Stretch, zero_pu: np.ndarray) -> np.ndarray:
    """By new step, over its window."""
    window_pu = _off_the_ends(own.window_pu, zero_pu[..., None])
    last_pu = _known_before(own, "forecast", _off_the_ends(own.forecast_pu, zero_pu), own.new)
    before_pu = fill_forward(np.concatenate([last_pu[..., None], window_pu[..., :-1]], axis=2))
    return np.abs(window_pu - before_pu) > _CHANGE_PU


def _first_alike(numbers: np.ndarray) -> np.ndarray:
    """For each entry, the place of the first that has the same number."""
    _, firsts, places = np.unique(numbers, return_index=True, return_inverse=True)
    return firsts[places]


def _once_each(is_secret: np.ndarray, first_row: np.ndarray) -> np.ndarray:
    """An owner counts once, at its first row, however many of its sites have a secret."""
    counts = np.zeros(is_secret.shape, bool)
    np.logical_or.at(counts, first_row, is_secret)
    return counts


class PrivateSums(FleetSums):
    """The fleet's total is that of its regions. Their sums have the axes (copy, region, ...)."""

    SHARED = ("fleet", "fit", "regions", "revealed_mw", "earlier_mw")

    def __init__(
        self,
        network: Network,
        fleet: Replay,
        settings: SchemeSettings,
        clock: Clock,
        region_of: np.ndarray,
    ) -> None:
        super().__init__(network, fleet, settings.screen)
        self._least = least = settings.colluders + HIDDEN_AMONG
        self.masked_sum = None
        if settings.fleet_sums and len(network.owners) >= least:
            self.masked_sum = MaskedSum(network, settings.colluders)
        elif settings.fleet_sums:
            warn(
                f"A safe sum needs {least} owners, and there are {len(network.owners)}: "
                f"{listing(network.owners.names, 5)}. So each works alone, and the pool holds the "
                "sum of their reserves. If they may share all their data, make them one owner."
            )
        self._members, own_region = np.bincount(region_of)[:, None], region_of[network.hosted]
        self.region_count, self._region_of = len(self._members), region_of
        self._find_first_rows(np.ones(network.size, bool))
        self._in_region = (own_region[:, None] == np.arange(len(self._members)))[..., None]
        by_region, width = (network.copies, len(self._members)), clock.window_steps + 1
        self.regions = Replay(network.copies * len(self._members), clock)
        self.revealed_mw = np.full((*by_region, width), np.nan)  # the window's sums so far
        self.summed_mw = np.full((len(network.hosted), width), np.nan)  # each MP's part of those
        self.earlier_mw = np.full((*by_region, clock.per_hour), np.nan)  # those of the last hour

    def _find_first_rows(self, members: np.ndarray) -> None:
        """An owner's sites outside the part count as another's, which the sums leave out."""
        network = self.sharing
        owner = (2 * network.owners.of_site + members)[network.hosted]
        region = self._region_of[network.hosted]
        self._first_of_owner = _first_alike(owner)
        self._first_of_owner_in_region = _first_alike(owner * self.region_count + region)

    def narrow(self, members: np.ndarray, first_step: int) -> None:
        if self._part is None:  # what was summed over all must be neither used nor summed again
            self._find_first_rows(members)
            self._members = np.bincount(self._region_of, members)[:, None]
            for sums_mw in (self.revealed_mw, self.earlier_mw):
                sums_mw[~np.isnan(sums_mw)] = np.inf
        super().narrow(members, first_step)

    @property
    def available(self) -> bool:
        return super().available and self.masked_sum is not None and self.masked_sum.is_safe()

    @property
    def is_cut_off(self) -> bool:
        return self.masked_sum is not None and not self.available

    @property
    def formed_mw(self) -> np.ndarray:
        """The last step's new sums (region, value) of due errors and then forecasts, or NaN."""
        return np.fmax.reduce(self._formed_mw)  # a copy outside the part has none

    @property
    def formed_of_members(self) -> np.ndarray:
        """The last step's sums of the mean errors and of the squared widths, or NaN."""
        return self._formed_of_members

    def add_up(self, own: Stretch, clock: Clock, ranges: Ranges) -> FleetSeries:
        summands, by_step = self._summands(own), []
        secret_errors = _secret_errors(own, ranges.zero_pu[own.kind])
        secret_errors = self._since_first(secret_errors, own)
        secret_forecasts = _secret_forecasts(own, ranges.zero_pu[own.kind])
        # A distribution is secret while its forecasts are, if only once in the last hour.
        earlier = own.steps_before(
            own.keep("is_secret", secret_forecasts[..., 0]), own.per_hour - 1
        )
        self._has_secret = secret_forecasts[..., 0] | (earlier == 1).any(axis=2)
        due_ends = own.due_counts.cumsum()
        for step, (count, end) in enumerate(zip(own.due_counts, due_ends, strict=True)):
            new, due = slice(step, step + 1), slice(end - count, end)
            one = Summands(
                *(values[:, new] for values in summands[:NEW_STEP_FIELDS]),
                *(values[:, due] for values in summands[NEW_STEP_FIELDS:]),
            )
            span_mw = own.span_mw[:, own.new.start + step]
            by_step.append(
                self._step(one, secret_errors[:, due], secret_forecasts[:, step], span_mw)
            )

        sums = [np.concatenate(values, axis=2) for values in zip(*by_step, strict=True)]
        of_regions = Summands(*(np.concatenate(values) for values in sums))
        total = Summands(*(values.sum(axis=1) for values in sums))
        fleet = as_series(self.fleet, total, own.steps, clock, ranges, self.fit)
        regions = as_series(self.regions, of_regions, own.steps, clock, ranges)
        absent_mw = self._absent_mw(total, ranges)
        return FleetSeries(fleet, total.rating_mw, absent_mw, total.doubted_mw, regions)

    def of_members(self, own: Members) -> Members:
        """Over the whole fleet, and only of the mean errors and the squared widths.

        A second sum of widths, or of quantiles, would give two owners' widths away.
        """
        sums = np.full((2, self.sharing.copies, own.width_mw.shape[1]), np.nan)
        is_secret = self._has_secret & (own.width_mw > _LEAST_WIDTH_MW)
        del self._has_secret  # it is as long as the stretch
        is_secret = _once_each(is_secret, self._first_of_owner)
        for step in range(sums.shape[2]):
            is_hidden = self._add_up(is_secret[:, step, None]) >= self._least
            values = np.column_stack([own.mean_error_mw[:, step], own.square_mw2[:, step]])
            sums[..., step] = np.where(is_hidden, self._add_up(values * is_hidden), np.nan).T
        self._formed_of_members = np.fmax.reduce(sums[..., -1], axis=1)
        unknown_mw = np.full((*sums.shape[1:], own.quantiles_mw.shape[2]), np.nan)
        return Members(sums[0], np.sqrt(sums[1]), sums[1], unknown_mw)

    def _step(
        self,
        own: Summands,
        secret_errors: np.ndarray,
        secret_forecasts: np.ndarray,
        span_mw: np.ndarray,
    ) -> Summands:
        """Count, and then form the sums that the counts allow. The others are NaN."""
        self._move_on()
        forecast_mw, due_count = own.forecast_mw[:, 0], own.error_mw.shape[1]
        has_moved = np.abs(forecast_mw[:, 0] - self.summed_mw[:, 0]) > _CHANGE_PU * span_mw
        facts = [getattr(own, name) for name in _FACTS]
        secrets = secret_errors, secret_forecasts, has_moved & secret_forecasts[:, 0]
        by_owner = [_once_each(one, self._first_of_owner_in_region) for one in secrets]
        counts = sum_each(self._by_region, [*facts, *by_owner])
        known = dict(zip(_FACTS, counts, strict=False))
        errors_hidden, forecasts_hidden, revision_hidden = (
            count >= self._least for count in counts[len(facts) :]
        )

        is_whole = known["has_forecast"][:, :, 0] == self._members
        sums_forecast = forecasts_hidden & np.isnan(self.revealed_mw)
        sums_forecast[..., 1:] &= is_whole[..., 1:]  # a coming step can wait for all members
        sums_forecast[..., 1:] &= self._part is None
        sums_forecast[..., 0] |= revision_hidden

        forms = np.concatenate([errors_hidden, sums_forecast], axis=2)
        is_added = (self._in_region & forms).any(axis=1)
        sums_mw = self._by_region(np.hstack([own.error_mw, forecast_mw]) * is_added)
        self._formed_mw = np.where(forms, sums_mw, np.nan)
        np.copyto(self.revealed_mw, sums_mw[..., due_count:], where=sums_forecast)
        np.copyto(self.summed_mw, forecast_mw, where=is_added[:, due_count:])

        # An earlier sum was over all members, so it serves only while all have a forecast.
        forecast_mw = np.where(sums_forecast | is_whole, self._held_mw(), np.nan)[:, :, None]
        forecast_mw[np.isinf(forecast_mw)] = np.nan
        error_mw = self._formed_mw[..., :due_count]
        return Summands(forecast_mw=forecast_mw, error_mw=error_mw, **known)

    def _by_region(self, values: np.ndarray) -> np.ndarray:
        """The masked sums (copy, region, k) of values (MP, k)."""
        placed = values[:, None] * self._in_region
        sums = self._add_up(placed.reshape(len(values), -1))
        return sums.reshape(*self.revealed_mw.shape[:2], values.shape[1])

    def _add_up(self, values: np.ndarray) -> np.ndarray:
        """The masked sums (copy, k), or NaN if they are not safe."""
        if self.masked_sum is None or not self.available:
            return np.full((self.sharing.copies, values.shape[1]), np.nan)
        return self.masked_sum(values)

    def _move_on(self) -> None:
        self.earlier_mw = np.concatenate([self.earlier_mw[..., 1:], self.revealed_mw[..., :1]], 2)
        for window in (self.revealed_mw, self.summed_mw):
            window[..., :-1], window[..., -1] = window[..., 1:], np.nan

    def _held_mw(self) -> np.ndarray:
        """The window's sums. Where too few forecasts have moved, the last of the hour stands in."""
        sums_mw = np.concatenate([self.earlier_mw, self.revealed_mw], axis=2)
        held_mw, per_hour = self.revealed_mw, self.earlier_mw.shape[2]
        for back in range(1, per_hour):
            held_mw = filled(held_mw, sums_mw[..., per_hour - back : -back])
        return held_mw


def number_regions(
    network: Network, regions: Mapping[str, str] | None, colluders: int
) -> np.ndarray:
    """Return each site's region as a number; with no `regions`, the fleet is the only one."""
    sites, least = network.sites, colluders + HIDDEN_AMONG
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
    names, region_of = np.unique([regions[site] for site in sites], return_inverse=True)
    for number, name in enumerate(names):
        count = len(set(network.owners.of_site[region_of == number]))
        if count < least <= len(network.owners):
            raise InputError(
                f"With colluders = {colluders}, a sum needs at least {least} owners, and "
                f"'{name}' has {count}. Merge it with another region."
            )
    return region_of
