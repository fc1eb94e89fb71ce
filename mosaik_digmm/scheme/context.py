"""What is known of each series at each step's decision: the stuff that features are made of.

Powers and forecasts are arcsine-transformed, and lie between 0 and 1. `forecasts`, `outcomes`,
`errors` and all `residuals` are by row, and the rest by step: see `replay.py`.
"""

from functools import cached_property

import numpy as np

from mosaik_digmm.common.kinds import SOLAR
from mosaik_digmm.estimators.recurrence import filled, known_mean
from mosaik_digmm.scheme.replay import DAILY_HOURS, Stretch

ERROR_PERSISTENCE = 0.9
"""The share of an error that is expected to last another hour, before anything is learnt."""

RESIDUAL_FLOOR = 0.003  # keeps the scale of a calm or stuck site above zero
RESIDUAL_SIZES = ("residual_", "persistence_residual_", "error_size_")
"""How the names of the running means begin that a newcomer may take from its neighbours."""

_FIRST_RESIDUAL = 0.1  # about that of a day-ahead forecast of one farm
_USUAL_HOURS = 4000  # a calm season must not narrow the band for the stormy one
_STILL_PU, _STOP_HOURS = 0.001, 36  # calms are seldom that long
_DARK_PU, _DARK_DAYS = 1e-6, 3  # an overcast day or two are not yet a night
_ABRUPT_FALL = 0.2  # about 0.1 p.u., as in the screen
_NEAR_HOURS = 3  # of forecasts before and after a step
# With forecasts for only 0 to 3 coming hours, as measured on the hourly public sets. With none
# it is more than all, as the forecast then also looks smoother than it is.
_WINDOW_LOSSES = (2.2, 0.25, 0.03, 0.0)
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


class Context:
    """Of the series in `steps`. Between owners, `regions` is the context of the regions' totals.
    A total has `absent_mw`, the span of its sites with no forecast. Of the further `inputs`,
    forecasts are arcsine-transformed, and the others are in standard deviations.

    The stages set `mean`, `location` and `scale` in turn, for the features of those after them.
    """

    mean: np.ndarray
    location: np.ndarray
    scale: np.ndarray
    members: dict[str, np.ndarray]
    """Only the pool has these: see `models/pool.py`."""

    def __init__(
        self,
        steps: Stretch,
        regions: "Context | None" = None,
        absent_mw: np.ndarray | None = None,
        inputs: dict[str, np.ndarray] | None = None,
    ) -> None:
        self.inputs = inputs or {}
        self.steps, self.regions, self._absent_mw = steps, regions, absent_mw
        self._means: dict[str, np.ndarray] = {}
        self._sources: dict[str, np.ndarray] = {}

    # Forecasts

    @cached_property
    def forecasts(self) -> np.ndarray:
        return arcsine(self.steps.forecast_pu)

    @cached_property
    def forecast(self) -> np.ndarray:
        return self.forecasts[:, self.steps.new]

    @cached_property
    def earlier(self) -> np.ndarray:
        """The forecasts (series, step, steps before) of the last hours, nearest first."""
        return arcsine(self.steps.forecasts_before_pu(_NEAR_HOURS * self.steps.per_hour))

    @cached_property
    def later(self) -> np.ndarray:
        """The forecasts (series, step, steps after) in the rest of the window."""
        return arcsine(self.steps.window_pu[..., 1:])

    @cached_property
    def before(self) -> list[np.ndarray]:
        """The mean forecasts of the first, second and third hour before."""
        return self._hourly_means(self.earlier)

    @cached_property
    def after(self) -> list[np.ndarray]:
        """The same for the hours after. The third takes the rest of the window."""
        return self._hourly_means(self.later)

    def _hourly_means(self, forecasts: np.ndarray) -> list[np.ndarray]:
        means, per_hour = [self.forecast], self.steps.per_hour
        for hour in range(_NEAR_HOURS):
            end = None if hour == _NEAR_HOURS - 1 else (hour + 1) * per_hour
            means.append(filled(known_mean(forecasts[..., hour * per_hour : end]), means[-1]))
        return means[1:]

    @cached_property
    def roughness(self) -> np.ndarray:
        """How much the forecast moves around this step: a mistimed ramp makes a large error."""
        hourly = np.stack([*self.before[::-1], self.forecast, *self.after], axis=2)
        return np.abs(hourly[..., 1:] - hourly[..., :-1]) @ [0.5, 0.5, 1, 1, 0.5, 0.5]

    @cached_property
    def trend(self) -> np.ndarray:
        """The forecasts' running mean over half a day."""
        new = self.steps.new
        return self.steps.running_mean("trend", self.forecasts, 12, rows=new)[:, new]

    @cached_property
    def lost_forecast(self) -> np.ndarray:
        """While a forecast is 0 after falling there at once, what it was before; otherwise 0."""
        steps, is_given = self.steps, self.forecasts > 0
        last = steps.running("last_forecast", ~is_given, filled(self.forecasts), rows=steps.new)
        last = last[:, steps.new]
        return last * ((self.forecast == 0) & (last > _ABRUPT_FALL) & (steps.kind != SOLAR))

    @cached_property
    def day_angle(self) -> np.ndarray:
        """The time of day in radians. Sine and cosine fit any phase, so step 0 serves as 0."""
        hours = np.array(self.steps.steps) / self.steps.per_hour
        return hours % DAILY_HOURS * (2 * np.pi / DAILY_HOURS)

    # Measurements

    @cached_property
    def _stops(self) -> np.ndarray:
        """Where a site has read no power for long, or ever, and may start at any time."""
        steps = self.steps
        runs, stands = steps.power_pu > _STILL_PU, (steps.power_pu <= _STILL_PU) | steps.reads_zero
        limit = _STOP_HOURS * steps.per_hour
        return steps.running("still_steps", ~runs, stands, start=limit) > limit

    @cached_property
    def is_stopped(self) -> np.ndarray:
        """At a short lead, also where the meter reads a doubtful 0: that is safe either way."""
        steps = self.steps
        return steps.newest(self._stops) | (steps.newest(steps.reads_zero) & (self.recency > 0.5))

    @cached_property
    def outcomes(self) -> np.ndarray:
        """The power. A stop is no forecast error, so it counts as missing."""
        return np.where(self._stops, np.nan, arcsine(self.steps.power_pu))

    @cached_property
    def is_idle(self) -> np.ndarray:
        """Where it is sure to give no power: its rating is 0, or it is solar and it is dark."""
        steps, day = self.steps, DAILY_HOURS * self.steps.per_hour
        lit, unlit = steps.power_pu > _DARK_PU, steps.power_pu <= _DARK_PU
        dark_days = steps.running("dark_days", ~lit, unlit, start=_DARK_DAYS, lag=day)
        is_night = steps.newest_at_time_of_day(dark_days) >= _DARK_DAYS
        is_dark = (steps.kind == SOLAR) & is_night & (steps.window_pu[..., 0] <= _DARK_PU)
        return is_dark | (steps.span_mw[:, steps.new] == 0)

    @cached_property
    def errors(self) -> np.ndarray:
        """Outcome less forecast. In a gap, the last one fades."""
        errors = self.outcomes - self.forecasts
        lasting = np.isnan(errors) * ERROR_PERSISTENCE ** (1 / self.steps.per_hour)
        return self.steps.running("error", lasting, filled(errors))

    @cached_property
    def error(self) -> list[np.ndarray]:
        """The two newest errors, newest first."""
        return [self.steps.newest(self.errors, steps_back) for steps_back in range(2)]

    @cached_property
    def power(self) -> np.ndarray:
        """The newest outcome, or in a gap an estimate of it."""
        powers = filled(self.outcomes, within_ends(self.forecasts + self.errors))
        return filled(self.steps.newest(powers), self.forecast)

    @cached_property
    def staleness(self) -> np.ndarray:
        """0 while outcomes come in, and in a gap the share of the error's variance that is new."""
        missing = np.isnan(self.outcomes)
        stale_steps = self.steps.newest(self.steps.running("stale_steps", missing, missing))
        return 1 - ERROR_PERSISTENCE ** (2 * stale_steps / self.steps.per_hour)

    @cached_property
    def recency(self) -> np.ndarray:
        """The share of the newest error that is expected to outlast the lead."""
        return ERROR_PERSISTENCE**self.steps.lead_hours

    @cached_property
    def persistence(self) -> np.ndarray:
        """The forecast plus that share of the error. It is NaN where nothing is to be predicted."""
        return np.where(self.is_idle, np.nan, self.forecast + self.recency * self.error[0])

    def running_mean(
        self, name: str, by_row: np.ndarray, hours: float, start: float = 0.0
    ) -> np.ndarray:
        """The mean of what is due over about so many hours. It is saved under the `name`."""
        if (key := self._claim(f"{name}_{hours:g}h", by_row)) not in self._means:
            self._means[key] = self.steps.newest(self.steps.running_mean(key, by_row, hours, start))
        return self._means[key]

    def _claim(self, key: str, by_row: np.ndarray) -> str:
        source = self._sources.setdefault(key, by_row)
        if source is not by_row and not np.array_equal(source, by_row, equal_nan=True):
            raise ValueError(f"'{key}' is the mean of other values already. Choose another name.")
        return key

    def daily_mean(self, name: str, by_row: np.ndarray, days: int) -> np.ndarray:
        """The same over the last days, at the step's own time of day."""
        steps, day = self.steps, DAILY_HOURS * self.steps.per_hour
        key = self._claim(f"{name}_{days}d", by_row)
        means = steps.running_mean(key, by_row, days * DAILY_HOURS, lag=day)
        return steps.newest_at_time_of_day(means)

    # Residuals

    def _residuals(self, name: str, predicted: np.ndarray) -> np.ndarray:
        by_row = within_ends(self.steps.keep(name, predicted))
        return np.abs(self.outcomes - by_row) + RESIDUAL_FLOOR

    @cached_property
    def _ages_hours(self) -> np.ndarray:
        """No mean of residuals reaches further back, so the first, rough ones soon fade."""
        counts = ~np.isnan(self.persistence_residuals)
        count = self.steps.running("outcome_count", np.ones(counts.shape), counts)
        return 12 + 0.7 * count / self.steps.per_hour

    def _mean_residuals(self, name: str, residuals: np.ndarray, hours: float) -> np.ndarray:
        hours_now = np.minimum(self._ages_hours, hours)
        return self.steps.running_mean(f"{name}_{hours:g}h", residuals, hours_now, _FIRST_RESIDUAL)

    @cached_property
    def persistence_residuals(self) -> np.ndarray:
        return self._residuals("persistence", self.persistence)

    @cached_property
    def usual_persistence_residuals(self) -> np.ndarray:
        return self._mean_residuals(
            "persistence_residual", self.persistence_residuals, _USUAL_HOURS
        )

    @cached_property
    def residuals(self) -> np.ndarray:
        """The distance of the outcome from the `location`."""
        return self._residuals("location", self.location)

    @cached_property
    def usual_residuals(self) -> np.ndarray:
        return self._mean_residuals("residual", self.residuals, _USUAL_HOURS)

    def recent_residual(self, hours: float) -> np.ndarray:
        """Their mean over so many hours, against the usual one. In a gap it returns to 1."""
        if (key := f"residual_{hours:g}h") not in self._means:
            residuals = filled(self.residuals, self.usual_residuals)
            means = self._mean_residuals("residual", residuals, hours)
            self._means[key] = self.steps.newest(means / self.usual_residuals)
        return self._means[key]

    @cached_property
    def usual_error_size(self) -> np.ndarray:
        """The mean distance of the outcome from the bare forecast."""
        sizes = np.abs(self.outcomes - self.forecasts)
        sizes[np.isnan(self.persistence_residuals)] = np.nan  # as at night
        return self.steps.newest(self._mean_residuals("error_size", sizes, _USUAL_HOURS))

    @cached_property
    def error_size(self) -> np.ndarray:
        """That of the newest error. In a gap it returns to the usual one."""
        return np.sqrt(self.error[0] ** 2 + self.staleness * self.usual_error_size**2)

    @cached_property
    def expected_residual(self) -> np.ndarray:
        """The usual residual, and more where measurements or coming forecasts are lacking."""
        usual = self.steps.newest(self.usual_residuals) ** 2
        of_persistence = self.steps.newest(self.usual_persistence_residuals) ** 2
        of_forecast = (self.usual_error_size * (1 + _STALE_MARGIN * self.recency)) ** 2
        square = usual + self.staleness * np.maximum(of_forecast - of_persistence, 0.0)
        square += self._window_loss() * np.maximum(of_persistence - usual, 0.0)
        return np.sqrt(square * self._thinning())

    def _thinning(self) -> np.ndarray | float:
        """With fewer members than usual a total smooths less, at worst as if all were unrelated."""
        if self._absent_mw is None:
            return 1.0
        steps = self.steps
        span_mw = steps.span_mw[:, steps.new]
        share = span_mw / np.where(span_mw > 0, span_mw + self._absent_mw, np.nan)
        shares = steps.keep("share_present", share)
        usual = steps.newest(steps.running_mean("usual_share_present", shares, _HABIT_HOURS, 1.0))
        return np.maximum(usual / share, 1.0)

    def _window_loss(self) -> np.ndarray:
        """The share of the gain over persistence that a window shorter than usual loses."""
        steps = self.steps
        hours_known = (~np.isnan(self.later)).cumprod(axis=2).sum(axis=2) / steps.per_hour
        loss = np.interp(hours_known, range(len(_WINDOW_LOSSES)), _WINDOW_LOSSES)
        if further := [one for name, one in self.inputs.items() if not name.startswith("day")]:
            loss = loss + _INPUTS_LOSS * np.isnan(further).mean(axis=0)
        losses = steps.keep("window_loss", np.where(np.isnan(self.persistence), np.nan, loss))
        hours = np.minimum(filled(self._ages_hours, _HABIT_HOURS), _HABIT_HOURS)
        usual = steps.newest(steps.running_mean("usual_window_loss", losses, hours))
        return np.maximum(loss - usual, 0.0)
