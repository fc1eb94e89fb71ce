"""A study's trajectories: drawn once, for the storage, the export and the grid's risk alike."""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mosaik_digmm.reserve.prices import DIRECTIONS
from mosaik_digmm.reserve.rule import block_opens, storage_period
from mosaik_digmm.reserve.storage import held_mwh, holders, trajectory_quantile
from mosaik_digmm.results.outcomes import as_power_mw
from mosaik_digmm.results.schedule import Schedule
from mosaik_digmm.scenario.study import Progress, Study
from mosaik_digmm.scheme.trajectories.schaake_shuffle import SchaakeShuffle

_MEASURED_SHARE = 0.9  # of a period's steps, for it to be judged
_FAN_TRAJECTORIES = 100


class Part(NamedTuple):
    """Some rows of the results, with trajectories (step, draw, site) of their infeed and error.

    The error is that against the final schedule.
    """

    rows: np.ndarray
    infeed_mw: np.ndarray
    error_mw: np.ndarray


Parts = Iterator[Part]


class Fan(NamedTuple):
    """The fleet's total infeed (step, draw) through the steps at `rows`."""

    rows: np.ndarray
    total_mw: np.ndarray


class Drawing:
    """Give it all rows of a schedule in turn."""

    def __init__(self, schedule: Schedule) -> None:
        self._schedule, study = schedule, schedule.study
        self._power_mw = study.screened_power_mw[study.rows]
        # Both replay the same past days, so a draw's remaining error goes with its infeed.
        self._of_infeed, self._of_remaining = (
            SchaakeShuffle(len(study.wind.sites), study.clock, study.run.seed) for _ in range(2)
        )

    def advance(self, rows: slice, draws: int) -> Part:
        schedule, power_mw = self._schedule, self._power_mw[rows]
        study, sales, errors = schedule.study, schedule.sales, schedule.prediction.errors[rows]
        first, dues = study.steps[rows.start], study.clock.dues(study.steps[rows])
        infeed_mw = self._of_infeed.advance(first, errors, power_mw, dues, draws)
        if sales.is_updated:
            left_mw = np.where(np.isnan(power_mw), np.nan, schedule.alone.error_mw[rows])
            error_mw = self._of_remaining.advance(first, sales.errors[rows], left_mw, dues, draws)
        else:
            error_mw = infeed_mw - sales.final_mw[rows, None]
        return Part(np.arange(rows.start, rows.stop), infeed_mw, error_mw)


class StudyTrajectories:
    """Go through `parts` once. Then `exported_mw`, `fan` and `storage` are complete."""

    def __init__(self, schedule: Schedule) -> None:
        self._schedule, study, prediction = schedule, schedule.study, schedule.prediction
        self._study, self._prediction, self._error_mw = study, prediction, schedule.alone.error_mw
        steps, sites = prediction.errors.shape
        count = study.run.export_draws
        self.exported_mw = np.empty((steps, count, sites)) if count else None
        self.fan: Fan | None = None
        self._stored: dict[int, np.ndarray] = {}

    def _periods(self, hours: float, start_hour: int) -> np.ndarray:
        """The rows at which periods begin, from before the first step to the end of the last."""
        study = self._study
        rule = study.rule.model_copy(update={"block_hours": hours, "block_start_hour": start_hour})
        times = study.clock.times(range(study.rows.start - 1, study.rows.stop + 1))
        return np.flatnonzero(block_opens(times, rule, study.settings.market_zone)[1:])

    def parts(self, progress: Progress, stage: str) -> Parts:
        """Each is for about a day."""
        study, total = self._study, len(self._study.times)
        drawing = Drawing(self._schedule)
        hours, start_hour = storage_period(study.rule, study.clock)
        days = self._periods(24, start_hour)
        periods = self._periods(hours, start_hour) if hours else days[:0]
        cuts = np.union1d(days, [0, total])
        power_mw = study.screened_power_mw[study.rows]
        for start, stop in pairwise(cuts):
            rows = slice(start, stop)
            _, trajectories_mw, error_mw = part = drawing.advance(rows, study.trajectories)
            if self.exported_mw is not None:
                self.exported_mw[rows] = trajectories_mw[:, : study.run.export_draws]
            bounds = periods[(start <= periods) & (periods <= stop)]
            for first, end in pairwise(bounds):
                self._size_storage(slice(first, end), error_mw[first - start : end - start])
            is_whole = not np.isnan(self._error_mw[rows] + power_mw[rows]).any() and stop in days
            if is_whole or self.fan is None:
                self.fan = Fan(
                    np.arange(start, stop),
                    np.nansum(trajectories_mw[:, :_FAN_TRAJECTORIES], axis=2),
                )
            yield part
            progress(stage, stop, total)

    def _by_holder(
        self, size: Callable[[np.ndarray], np.ndarray], error_mw: np.ndarray
    ) -> np.ndarray:
        """The MWh (direction, site + pool) that `size` gives. The sets' pools add up."""
        found_mwh = np.zeros((2, error_mw.shape[-1] + 1))
        for one in self._study.price_sets:
            own_mwh = size(held_mwh(error_mw[..., one.columns], self._study.clock.per_hour))
            found_mwh[:, :-1][:, one.columns] = own_mwh[:, :-1]
            found_mwh[:, -1] += own_mwh[:, -1]
        return found_mwh

    def _size_storage(self, rows: slice, drawn_error_mw: np.ndarray) -> None:
        level = self._study.rule.storage_reliability
        sized_mwh = self._by_holder(
            lambda mwh: trajectory_quantile(mwh, level, None), drawn_error_mw
        )
        error_mw = self._error_mw[rows]
        foreseen = ~np.isnan(self._prediction.errors.forecast_mw[rows])
        judged = (~np.isnan(error_mw)).sum(axis=0) >= _MEASURED_SHARE * foreseen.sum(axis=0)
        needed_mwh = self._by_holder(np.asarray, error_mw)
        needed_mwh[:, ~np.append(judged, judged.all())] = np.nan
        has_forecast = np.append(foreseen.any(axis=0), foreseen.any())
        self._stored[rows.start] = np.where(has_forecast, [*sized_mwh, *needed_mwh], np.nan)

    def storage(self) -> pd.DataFrame:
        """One row for each whole period and holder that has a forecast."""
        who = holders(self._prediction.sites)
        values = np.reshape(list(self._stored.values()), (-1, 4, len(who)))
        table = who.iloc[np.tile(who.index, len(values))].reset_index(drop=True)
        table.insert(0, "time", self._study.times[list(self._stored)].repeat(len(who)))
        names = [f"{kind}{direction}_mwh" for kind in ("", "needed_") for direction in DIRECTIONS]
        table[names] = values.swapaxes(1, 2).reshape(-1, 4)
        return table.dropna(subset="up_mwh", ignore_index=True)

    def scenarios(self) -> pd.DataFrame | None:
        if (trajectories_mw := self.exported_mw) is None:
            return None
        study, (_, draws, sites) = self._study, trajectories_mw.shape
        rows = np.flatnonzero(~np.isnan(trajectories_mw[:, 0]).all(axis=1))
        power_mw = as_power_mw(study, trajectories_mw[rows].reshape(-1, sites))
        table = pd.DataFrame(power_mw, columns=self._prediction.sites, copy=False)
        table.insert(0, "scenario", np.tile(np.arange(draws), len(rows)), allow_duplicates=True)
        table.insert(0, "time", study.times[rows].repeat(draws), allow_duplicates=True)
        return table


def storage_summary(study: Study, table: pd.DataFrame) -> dict[str, Any]:
    """The mean and largest storage, and the share of periods in which they were enough."""

    def figures(rows: pd.DataFrame) -> dict[str, Any]:
        judged, total = rows.dropna(subset="needed_up_mwh"), rows.groupby("time")
        found: dict[str, Any] = {"periods": judged.time.nunique()}
        for direction in DIRECTIONS:
            name = f"{direction}_mwh"
            found |= {name: total[name].sum().mean(), f"largest_{name}": total[name].sum().max()}
            found[f"held_{direction}"] = (judged[f"needed_{name}"] <= judged[name] + 1e-9).mean()
        return found

    found: dict[str, Any] = {
        "hours": storage_period(study.rule, study.clock)[0],
        "reliability": study.rule.storage_reliability,
    }
    by_arrangement = {
        name: figures(rows) for name, rows in table.groupby("arrangement", sort=False)
    }
    by_site = {site: figures(rows) for site, rows in table.groupby("site", sort=False)}
    return found | {"paths": study.trajectories, "sites": by_site} | by_arrangement
