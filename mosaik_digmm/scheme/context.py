"""What is known of each series at each step's decision: the stuff that features are made of.

Powers and forecasts are arcsine-transformed, and lie between 0 and 1. A context's arrays are by
step, and safe to use. Those of its `history` are by row, and are not: see `replay.py`.
"""

from functools import cache

import numpy as np

from mosaik_digmm.common.kinds import SOLAR
from mosaik_digmm.estimators.recurrence import fill_forward, filled
from mosaik_digmm.scheme.replay import DAILY_HOURS, Stretch

ERROR_PERSISTENCE = 0.9
"""The share of an error that is expected to last another hour, before anything is learnt."""

RESIDUAL_FLOOR = 0.003  # keeps the scale of a calm or stuck site above zero
RESIDUAL_SIZES = ("residual_", "persistence_residual_", "error_size_")
"""How the names of the running means begin that a newcomer may take from its neighbours."""

_FIRST_RESIDUAL = 0.1  # about that of a day-ahead forecast of one farm
_USUAL_HOURS = 4000  # a calm season must not narrow the band for the stormy one
_RECENT_HOURS = 36  # longer means leave out the steps that misfit
_MISFIT_MARGIN = 1.5  # that mean lags behind them
_STILL_PU, _STOP_HOURS = 0.001, 36  # calms are seldom that long
_DARK_PU, _DARK_DAYS = 1e-6, 3  # an overcast day or two are not yet a night
_ABRUPT_FALL = 0.2  # about 0.1 p.u., as in the screen
_NEAR_HOURS = 3  # of forecasts before and after a step
_ROUGHNESS_WEIGHTS = np.array([0.5, 0.5, 1, 1, 0.5, 0.5])  # of the changes from hour to hour
# With forecasts for only 0 to 3 coming hours, as measured on the hourly public sets. With none
# it is more than all, as the forecast then also looks smoother than it is.
_WINDOW_HOURS, _WINDOW_LOSSES = np.arange(4.0), np.array([2.2, 0.25, 0.03, 0.0])
# At a short lead, the stages have never had to do without a measurement. With this margin, a month
# predicted at once from a lead of an hour is covered about as it should be on three public sets.
_STALE_MARGIN = 0.25
_INPUTS_LOSS = 1.0
_HABIT_HOURS = 300  # what the window and the fleet have been like for so long counts as usual


def arcsine(power_pu: np.ndarray) -> np.ndarray:
    """Map [0, 1] onto itself by asin(sqrt(p)), which evens out the variance near both ends."""
    return np.arcsin(np.sqrt(power_pu)) * (2 / np.pi)


def inverse_arcsine(values: np.ndarray) -> np.ndarray:
    """It rises on past 0 and 1, so that quantiles beyond the ends stay in order."""
    from_end = np.minimum(values, 1 - values) * (np.pi / 2)
    sine = np.where(from_end > 0, np.sin(from_end), from_end)
    square = sine * np.abs(sine)
    return np.where(values > 0.5, 1 - square, square)


def within_ends(values: np.ndarray) -> np.ndarray:
    return np.minimum(np.maximum(values, 0.0), 1.0)


def hats(values: np.ndarray, nodes: int) -> np.ndarray:
    """The basis (..., node) of a piecewise linear function of values between 0 and 1."""
    position = within_ends(values)[..., None] * (nodes - 1)
    return np.maximum(1 - np.abs(position - np.arange(nodes)), 0.0)


def idle_steps(steps: Stretch) -> np.ndarray:
    """Where a series is sure to give no power: its rating is 0, or it is solar and it is dark."""
    day = DAILY_HOURS * steps.per_hour
    lit, unlit = steps.power_pu > _DARK_PU, steps.power_pu <= _DARK_PU
    dark_days = steps.running("dark_days", ~lit, unlit, start=_DARK_DAYS, lag=day)
    is_idle, is_solar = steps.span_mw[:, steps.new] == 0, steps.kind == SOLAR
    if is_solar.any():
        is_night = steps.newest_at_time_of_day(dark_days) >= _DARK_DAYS
        is_idle |= is_solar & is_night & (steps.window_pu[..., 0] <= _DARK_PU)
    return is_idle


def outcomes_and_stops(steps: Stretch) -> tuple[np.ndarray, np.ndarray]:
    """By row: the power, and where a site has read none for long, or ever, and may start any time.

    A stop is no forecast error, so its power counts as missing.
    """
    runs, stands = steps.power_pu > _STILL_PU, (steps.power_pu <= _STILL_PU) | steps.reads_zero
    limit = _STOP_HOURS * steps.per_hour
    stops = steps.running("still_steps", ~runs, stands, start=limit) > limit
    return np.where(stops, np.nan, arcsine(steps.power_pu)), stops


class History:
    """Arrays by row. They hold power that earlier steps may not know, so read them only through
    `c.steps.newest`, `c.running_mean` or `c.daily_mean`, or learn from them.

    `raw_errors` are outcome less forecast. In `errors`, the last one fades through a gap.
    `residuals` are the outcome's distance from the location, and come with that.
    """

    persistences: np.ndarray
    usual_persistence_residuals: np.ndarray
    means: np.ndarray
    locations: np.ndarray
    residuals: np.ndarray
    usual_residuals: np.ndarray

    def __init__(self, steps: Stretch) -> None:
        self.forecasts = arcsine(steps.forecast_pu)
        self.outcomes, self.stops = outcomes_and_stops(steps)
        self.raw_errors = self.outcomes - self.forecasts
        lasting = np.isnan(self.raw_errors) * ERROR_PERSISTENCE ** (1 / steps.per_hour)
        self.errors = steps.running("error", lasting, filled(self.raw_errors))


class Surroundings:
    """The forecasts around each step, and the two newest errors, newest first.

    `earlier` and `later` are (series, step, steps away), nearest first. `before` and `after` are
    the means of the first, second and third hour; the third after takes the rest of the window.
    """

    def __init__(self, steps: Stretch) -> None:
        self.steps, self.history = steps, History(steps)
        forecasts, errors = self.history.forecasts, self.history.errors
        self.forecast = forecasts[:, steps.new]
        self.earlier = steps.steps_before(forecasts, _NEAR_HOURS * steps.per_hour)
        self.later = arcsine(steps.window_pu[..., 1:])
        self.before = self._hourly_means(self.earlier)
        self.after = self._hourly_means(self.later)
        self.error = [steps.newest(errors), steps.newest(errors, steps_back=1)]

    def _hourly_means(self, forecasts: np.ndarray) -> np.ndarray:
        """(hour, series, step). An hour with no forecast takes that of the nearer one."""
        in_hour = _steps_in_hours(forecasts.shape[2], self.steps.per_hour)
        counts = ~np.isnan(forecasts) @ in_hour
        if counts.all():
            means = filled(forecasts) @ in_hour / counts
        else:
            means = filled(forecasts) @ in_hour / np.where(counts, counts, np.nan)
            means = fill_forward(np.dstack([self.forecast, means]))[..., 1:]
        return means.transpose(2, 0, 1)


@cache
def _steps_in_hours(count: int, per_hour: int) -> np.ndarray:
    """(step, hour): 1 where the step lies in that hour."""
    hours = np.minimum(np.arange(count) // per_hour, _NEAR_HOURS - 1)
    return np.eye(_NEAR_HOURS)[hours]


class Context(Surroundings):
    """All that the features of the series in `steps` are made of. Making one moves the running
    means on. So do `set_mean` and `set_location`, which the stages call in turn.

    Of the further `inputs`, forecasts are arcsine-transformed, and the others are in standard
    deviations. A total has `absent_mw`, the span of its sites with no forecast.
    """

    mean: np.ndarray
    location: np.ndarray
    expected_residual: np.ndarray
    """The usual residual, and more where measurements or coming forecasts are lacking."""
    scale: np.ndarray
    members: dict[str, np.ndarray]
    """Only the pool has these: see `models/pool.py`."""

    def __init__(
        self,
        steps: Stretch,
        is_idle: np.ndarray,
        inputs: dict[str, np.ndarray],
        absent_mw: np.ndarray | None,
    ) -> None:
        super().__init__(steps)
        self.inputs, self._absent_mw = inputs, absent_mw
        self._means: dict[str, np.ndarray] = {}
        self._sources: dict[str, np.ndarray] = {}
        self._read_forecasts()
        self._read_measurements()
        # The forecast plus the share of the error that lasts; NaN where nothing is to be predicted.
        self.persistence = np.where(is_idle, np.nan, self.forecast + self.recency * self.error[0])
        self._read_persistence_residuals()

    def _read_forecasts(self) -> None:
        steps, forecasts = self.steps, self.history.forecasts
        # How much the forecast moves around this step: a mistimed ramp makes a large error.
        hourly = np.concatenate([self.before[::-1], self.forecast[None], self.after])
        self.roughness = np.abs(hourly[1:] - hourly[:-1]).transpose(1, 2, 0) @ _ROUGHNESS_WEIGHTS
        self.trend = steps.running_mean("trend", forecasts, 12, rows=steps.new)[:, steps.new]
        # While a forecast is 0 after falling there at once, what it was before; otherwise 0.
        last = steps.running("last_forecast", ~(forecasts > 0), filled(forecasts), rows=steps.new)
        last = last[:, steps.new]
        is_lost = (self.forecast == 0) & (last > _ABRUPT_FALL) & (steps.kind != SOLAR)
        self.lost_forecast = last * is_lost
        # Sine and cosine of the time of day fit any phase, so step 0 serves as midnight.
        hours = np.arange(steps.steps.start, steps.steps.stop) / steps.per_hour
        angles = hours[:, None] % DAILY_HOURS * [2 * np.pi / DAILY_HOURS, 4 * np.pi / DAILY_HOURS]
        self.daily_cycle = np.empty((len(hours), 4))  # once a day, and twice
        self.daily_cycle[:, ::2], self.daily_cycle[:, 1::2] = np.sin(angles), np.cos(angles)

    def _read_measurements(self) -> None:
        steps, history = self.steps, self.history
        # The share of the newest error that is expected to outlast the lead.
        self.recency = ERROR_PERSISTENCE**steps.lead_hours
        # At a short lead, a meter that reads a doubtful 0 counts too: that is safe either way.
        reads_zero = steps.newest(steps.reads_zero) & (self.recency > 0.5)
        self.is_stopped = steps.newest(history.stops) | reads_zero
        # The newest outcome, or in a gap an estimate of it.
        estimate = within_ends(steps.newest(history.forecasts) + self.error[0])
        self.power = filled(filled(steps.newest(history.outcomes), estimate), self.forecast)
        # 0 while outcomes come in, and in a gap the share of the error's variance that is new.
        missing = np.isnan(history.outcomes)
        stale_steps = steps.newest(steps.running("stale_steps", missing, missing))
        self.staleness = 1 - ERROR_PERSISTENCE ** (stale_steps * (2 / steps.per_hour))

    def _read_persistence_residuals(self) -> None:
        steps, history = self.steps, self.history
        history.persistences = steps.keep("persistence", self.persistence)
        residuals = self._residuals(history.persistences)
        is_missing = np.isnan(residuals)
        count = steps.running("outcome_count", np.ones(residuals.shape), ~is_missing)
        # No mean of residuals reaches further back, so the first, rough ones soon fade.
        self._ages_hours = 12 + count * (0.7 / steps.per_hour)
        history.usual_persistence_residuals = self._mean_residuals(
            "persistence_residual", residuals, _USUAL_HOURS
        )
        # The mean distance of the outcome from the bare forecast, nights left out.
        sizes = np.where(is_missing, np.nan, np.abs(history.raw_errors))
        self._usual_error_size = steps.newest(
            self._mean_residuals("error_size", sizes, _USUAL_HOURS)
        )
        # That of the newest error. In a gap it returns to the usual one.
        self.error_size = np.sqrt(self.error[0] ** 2 + self.staleness * self._usual_error_size**2)

    def set_mean(self, mean: np.ndarray) -> None:
        self.mean, self.history.means = mean, self.steps.keep("mean", mean)

    def set_location(self, location: np.ndarray) -> None:
        steps, history = self.steps, self.history
        self.location, history.locations = location, steps.keep("location", location)
        history.residuals = self._residuals(history.locations)
        history.usual_residuals = self._mean_residuals("residual", history.residuals, _USUAL_HOURS)
        self._usual_residual = steps.newest(history.usual_residuals)
        self._residuals_or_usual = filled(history.residuals, history.usual_residuals)

        usual = self._usual_residual**2
        of_persistence = steps.newest(history.usual_persistence_residuals) ** 2
        of_forecast = (self._usual_error_size * (1 + _STALE_MARGIN * self.recency)) ** 2
        square = usual + self.staleness * np.maximum(of_forecast - of_persistence, 0.0)
        square += self._window_loss() * np.maximum(of_persistence - usual, 0.0)
        if self._absent_mw is not None:
            square *= self._thinning(self._absent_mw)
        self.expected_residual = np.sqrt(square)

    def widened(self, scale: np.ndarray) -> np.ndarray:
        """No stage learns from steps that misfit, so meanwhile the scale follows the residuals."""
        if self.steps.misfits is None:
            return scale
        recent = _MISFIT_MARGIN * self.recent_residual(_RECENT_HOURS) * self._usual_residual
        return np.maximum(scale, recent * self.steps.newest(self.steps.misfits))

    def running_mean(
        self, name: str, by_row: np.ndarray, hours: float, start: float = 0.0
    ) -> np.ndarray:
        """The mean of what is due over about so many hours. It is saved under the `name`."""
        if (key := self._claim(f"{name}_{hours:g}h", by_row)) not in self._means:
            self._means[key] = self.steps.newest(self.steps.running_mean(key, by_row, hours, start))
        return self._means[key]

    def daily_mean(self, name: str, by_row: np.ndarray, days: int) -> np.ndarray:
        """The same over the last days, at the step's own time of day."""
        steps, day = self.steps, DAILY_HOURS * self.steps.per_hour
        key = self._claim(f"{name}_{days}d", by_row)
        means = steps.running_mean(key, steps.fitting(by_row), days * DAILY_HOURS, lag=day)
        return steps.newest_at_time_of_day(means)

    def recent_residual(self, hours: float) -> np.ndarray:
        """The mean residual of so many hours, against the usual one. In a gap it returns to 1."""
        if (key := f"residual_{hours:g}h") not in self._means:
            means = self._mean_residuals("residual", self._residuals_or_usual, hours)
            self._means[key] = self.steps.newest(means) / self._usual_residual
        return self._means[key]

    def _claim(self, key: str, by_row: np.ndarray) -> str:
        source = self._sources.setdefault(key, by_row)
        if source is not by_row and not np.array_equal(source, by_row, equal_nan=True):
            raise ValueError(f"'{key}' is the mean of other values already. Choose another name.")
        return key

    def _residuals(self, predicted: np.ndarray) -> np.ndarray:
        return np.abs(self.history.outcomes - within_ends(predicted)) + RESIDUAL_FLOOR

    def _mean_residuals(self, name: str, residuals: np.ndarray, hours: float) -> np.ndarray:
        hours_now = np.minimum(self._ages_hours, hours)
        if hours > _RECENT_HOURS:
            residuals = self.steps.fitting(residuals)
        return self.steps.running_mean(f"{name}_{hours:g}h", residuals, hours_now, _FIRST_RESIDUAL)

    def _thinning(self, absent_mw: np.ndarray) -> np.ndarray:
        """With fewer members than usual a total smooths less, at worst as if all were unrelated."""
        steps = self.steps
        span_mw = steps.span_mw[:, steps.new]
        share = span_mw / np.where(span_mw > 0, span_mw + absent_mw, np.nan)
        shares = steps.keep("share_present", share)
        usual = steps.newest(steps.running_mean("usual_share_present", shares, _HABIT_HOURS, 1.0))
        return np.maximum(usual / share, 1.0)

    def _window_loss(self) -> np.ndarray:
        """The share of the gain over persistence that a window shorter than usual loses."""
        steps = self.steps
        is_known = np.logical_and.accumulate(~np.isnan(self.later), axis=2)
        loss = np.interp(is_known.sum(axis=2) / steps.per_hour, _WINDOW_HOURS, _WINDOW_LOSSES)
        derived = ("day", "anomaly")
        if further := [one for name, one in self.inputs.items() if not name.startswith(derived)]:
            loss = loss + _INPUTS_LOSS * np.isnan(further).mean(axis=0)
        losses = steps.keep("window_loss", np.where(np.isnan(self.persistence), np.nan, loss))
        hours = np.fmin(self._ages_hours, _HABIT_HOURS)
        usual = steps.newest(steps.running_mean("usual_window_loss", losses, hours))
        return np.maximum(loss - usual, 0.0)
