"""The totals of the fleet, as series of their own."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from mosaik_digmm._plumbing.stateful import Stateful
from mosaik_digmm.common.clock import Clock
from mosaik_digmm.common.distribution import LEVELS
from mosaik_digmm.common.kinds import KINDS, LOAD, SOLAR, WIND, Ranges, within_range
from mosaik_digmm.estimators.recurrence import fill_forward, filled
from mosaik_digmm.network.network import Network
from mosaik_digmm.scheme import misfit
from mosaik_digmm.scheme.context import within_ends
from mosaik_digmm.scheme.replay import Replay, Stretch

_DECILES = np.searchsorted(LEVELS, [0.1, 0.5, 0.9])
MEAN_WEIGHTS = [0.3, 0.4, 0.3]  # of those, by Swanson's rule
_IN_PLACE_OF_KIND = np.eye(len(KINDS))
_ROUNDING_PU = 1e-7  # what a sum may be off by, where it is at 0 or at its top
_MAX_UNMEASURED_SHARE = 0.15  # of the span; beyond it the total would understate the error

NEW_STEP_FIELDS = 5  # the first so many Summands


class Summands(NamedTuple):
    """What each MP adds, or the sums of it. The second axis runs over the steps.

    A site takes part in a step for which it has a forecast. Power counts from the lowest infeed.
    """

    # For the new steps:
    rating_mw: np.ndarray  # by kind, if it takes part
    absent_mw: np.ndarray  # its span, if it does not
    forecast_mw: np.ndarray  # over the window, where the last forecast stands in for a missing one
    has_forecast: np.ndarray  # over the window
    doubted_mw: np.ndarray  # see `doubted_mw`
    # For the steps that become due:
    error_mw: np.ndarray
    has_error: np.ndarray
    unmeasured_mw: np.ndarray  # its span, if it takes part and its power is missing
    misfits: np.ndarray  # 1 if its errors are unlike its usual ones

    @classmethod
    def of(cls, own: Stretch) -> "Summands":
        span_mw, due_span_mw = own.span_mw[:, own.new], filled(own.span_mw[:, own.due])
        takes_part = ~np.isnan(own.window_pu[..., 0])
        error_pu = own.power_pu[:, own.due] - own.forecast_pu[:, own.due]
        is_unmeasured = np.isnan(error_pu) & ~np.isnan(own.forecast_pu[:, own.due])
        has_forecast = ~np.isnan(own.window_pu) & takes_part[..., None]
        return cls(
            (own.rating_mw * takes_part)[..., None] * _IN_PLACE_OF_KIND[own.kind],
            span_mw * ~takes_part,
            filled(fill_forward(own.window_pu)) * (span_mw * takes_part)[..., None],
            has_forecast | (span_mw == 0)[..., None],
            doubted_mw(own),
            filled(error_pu) * due_span_mw,
            ~np.isnan(error_pu),
            due_span_mw * is_unmeasured,
            np.zeros(error_pu.shape) if own.misfits is None else own.misfits[:, own.due],
        )


def doubted_mw(own: Stretch) -> np.ndarray:
    """The lack and the surplus (site, step, 2) that a forecast of 0 may hide, if it is doubted."""
    found_mw = np.zeros((*own.is_doubted.shape, 2))
    if own.is_doubted.any():
        rating_mw = own.rating_mw * own.is_doubted
        found_mw[..., 0] = rating_mw * (own.kind == LOAD)
        found_mw[..., 1] = rating_mw - found_mw[..., 0]
    return found_mw


class Members(NamedTuple):
    """What each MP adds for the pool's model, or the sums of it: (series, step)."""

    mean_error_mw: np.ndarray
    width_mw: np.ndarray  # half the distance between the outer deciles
    square_mw2: np.ndarray
    quantiles_mw: np.ndarray  # of the error, at the LEVELS

    @classmethod
    def of(cls, quantiles_pu: np.ndarray, steps: Stretch) -> "Members":
        """A site with no forecast adds 0."""
        errors_pu = within_ends(quantiles_pu) - steps.window_pu[..., :1]
        errors_mw = filled(errors_pu * steps.span_mw[:, steps.new, None])
        deciles_mw = errors_mw[..., _DECILES]
        width_mw = (deciles_mw[..., 2] - deciles_mw[..., 0]) / 2
        return cls(deciles_mw @ MEAN_WEIGHTS, width_mw, width_mw**2, errors_mw)


def sum_each(add_up: Callable[[np.ndarray], np.ndarray], arrays: Sequence[np.ndarray]) -> list:
    """Add up arrays (MP, ...) in one message. `add_up` puts its own axes in place of the first."""
    flat = [values.reshape(len(values), -1) for values in arrays]
    sums = add_up(np.concatenate(flat, axis=1, dtype=float))
    found, own_axes, stop = [], sums.shape[:-1], 0
    for values, part in zip(arrays, flat, strict=True):
        start, stop = stop, stop + part.shape[1]
        found.append(sums[..., start:stop].reshape(own_axes + values.shape[1:]))
    return found


class FleetSeries(NamedTuple):
    """The fleet's series in each copy, its ratings by kind, and between owners its regions'."""

    fleet: Stretch
    rating_mw: np.ndarray
    absent_mw: np.ndarray
    doubted_mw: np.ndarray
    regions: Stretch | None = None


def as_series(
    replay: Replay,
    sums: Summands,
    steps: range,
    clock: Clock,
    ranges: Ranges,
    fit: np.ndarray | None = None,
) -> Stretch:
    """Take a total's replay through the steps. A sum that could not be had is NaN.

    With the state `fit`, errors that are unlike the total's usual ones are marked, as long as some
    site's are. A site's stop is no misfit, however much it moves the total.
    """
    span_mw = sums.rating_mw @ ranges.span
    is_solar = sums.rating_mw[..., SOLAR] > (1 - _ROUNDING_PU) * span_mw
    span_mw[(span_mw == 0) & (sums.absent_mw > 0)] = np.nan  # nobody has a forecast
    forecast_mw = np.where(sums.has_forecast > 0.5, sums.forecast_mw, np.nan)
    window_pu = within_range(forecast_mw / np.where(span_mw > 0, span_mw, np.nan)[..., None])
    total = Stretch(replay, steps, clock, window_pu, span_mw, np.where(is_solar, SOLAR, WIND))

    due_span_mw = total.span_mw[:, total.due]
    is_measured = (sums.has_error > 0.5) & (
        sums.unmeasured_mw < _MAX_UNMEASURED_SHARE * due_span_mw
    )
    error_pu = sums.error_mw / np.where(is_measured, due_span_mw, np.nan)
    forecast_pu = total.forecast_pu[:, total.due].copy()
    power_pu = forecast_pu + error_pu
    power_pu[power_pu <= _ROUNDING_PU], power_pu[power_pu >= 1 - _ROUNDING_PU] = 0.0, 1.0
    if fit is None:
        total.measure(power_pu)
    else:
        is_misfit = misfit.follow_fit(fit, power_pu, forecast_pu, clock.per_hour, power_pu.shape[1])
        total.measure(power_pu, is_misfit & (sums.misfits > 0.5))
    return total


class FleetSums(Stateful):
    """Open sums, among the sites of one owner. `fleet` is the total's replay."""

    SHARED: tuple[str, ...] = ("fleet", "fit")
    region_count = 0
    _part: np.ndarray | None = None

    def __init__(self, network: Network, fleet: Replay, is_screened: bool) -> None:
        self.sharing, self.fleet = network, fleet
        self.fit = np.zeros((network.copies, misfit.STATE_SIZE)) if is_screened else None

    def narrow(self, members: np.ndarray, first_step: int) -> None:
        """Be the sums of a part of the graph: over those sites, and from that step on."""
        self._part, self._first_step = members, first_step

    @property
    def available(self) -> bool:
        return self.sharing.whole or self._part is not None

    @property
    def is_cut_off(self) -> np.ndarray | bool:
        """Whether a fault leaves the hosted MPs without the data of others that they would have."""
        return ~self.sharing.in_majority

    def add_up(self, own: Stretch, clock: Clock, ranges: Ranges) -> FleetSeries:
        total = Summands(*self._sum(self._summands(own)))
        fleet = as_series(self.fleet, total, own.steps, clock, ranges, self.fit)
        return FleetSeries(fleet, total.rating_mw, self._absent_mw(total, ranges), total.doubted_mw)

    def of_members(self, own: Members) -> Members:
        return Members(*self._sum(own))

    def _summands(self, own: Stretch) -> Summands:
        whole = Summands.of(own)
        of_due = (self._since_first(values, own) for values in whole[NEW_STEP_FIELDS:])
        return Summands(*whole[:NEW_STEP_FIELDS], *of_due)

    def _since_first(self, by_due_step: np.ndarray, own: Stretch) -> np.ndarray:
        """A part adds 0 for earlier steps, as their forecasts were summed over other sites."""
        if self._part is None:
            return by_due_step
        due_steps = np.arange(own.due.start, own.due.stop) - own.new.start + own.steps.start
        return by_due_step * (due_steps >= self._first_step)

    def _absent_mw(self, total: Summands, ranges: Ranges) -> np.ndarray:
        """A part cannot ask the others for their spans, and takes them to be like its own."""
        if self._part is None:
            return total.absent_mw
        span_mw = total.rating_mw @ ranges.span + total.absent_mw
        return total.absent_mw + span_mw * (1 / self._part.mean() - 1)

    def _sum(self, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
        network, steps = self.sharing, arrays[0].shape[1]
        if not self.available:
            return [np.full(values[: network.copies].shape, np.nan) for values in arrays]
        return sum_each(lambda values: network.sum(values, steps), arrays)
