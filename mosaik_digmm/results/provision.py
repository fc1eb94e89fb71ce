"""A study's providers, taken through its blocks beside the trajectories."""

from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from mosaik_digmm.grid.cases import Cases
from mosaik_digmm.providers.dispatch import Block, Dispatch
from mosaik_digmm.providers.provision import Award, Delivery, Provision
from mosaik_digmm.reserve.pool import pool_as_held
from mosaik_digmm.results.draws import Part, Parts
from mosaik_digmm.results.outcomes import fed_mw
from mosaik_digmm.results.schedule import Schedule
from mosaik_digmm.scenario.study import Study

if TYPE_CHECKING:
    from mosaik_digmm.providers.deliverability import Deliverability


def block_of(
    schedule: Schedule, rows: slice, error_mw: np.ndarray, cases: Cases | None, first: int = 0
) -> Block:
    """The one at `rows` of a schedule that begins at the row `first` of the results."""
    study, in_study = schedule.study, slice(first + rows.start, first + rows.stop)
    return Block(
        study.steps[in_study],
        pool_as_held(schedule.sales.errors[rows], schedule.sales.pools[0][rows])[:, 0],
        np.nansum(error_mw, axis=2),
        schedule.sized_mw[:, rows, -1],
        study.expected_prices[..., in_study],
        study.offers.at(in_study),
        cases,
    )


def idle_cases(
    study: Study,
    grid: "Deliverability",
    rows: slice,
    infeed_mw: np.ndarray,
    inputs: np.ndarray | None = None,
) -> Cases:
    """For the sites' infeed (step, draw, site) at `rows` of the results."""
    series, rating_mw = study.grid_series, study.step_ratings_mw[study.rows][rows]
    return grid.cases(infeed_mw, rating_mw, series.load_scale[rows], series.levels[rows], inputs)


class StudyDispatch:
    """For a `schedule` that has no providers yet. Go through `parts` once for the `provision`."""

    def __init__(self, schedule: Schedule) -> None:
        self._schedule, self._study = schedule, (study := schedule.study)
        assert study.providers is not None
        self._providers, self._grid = study.providers, study.deliverability()
        self.dispatch = Dispatch(study.providers, study.rule, study.clock, self._grid)
        self._fed_mw = np.nan_to_num(fed_mw(study, study.rows))
        self.awards: list[Award] = []
        self._deliveries: list[Delivery] = []

    def parts(self, parts: Parts) -> Parts:
        """Take whole blocks' rows and infeed (step, draw, site), and add the providers' infeed."""
        for rows, infeed_mw, error_mw in parts:
            opens = np.flatnonzero(self._schedule.opens[rows])
            provided_mw = []
            for start, stop in pairwise([*opens, len(rows)]):
                block = slice(rows[start], rows[stop - 1] + 1)
                provided_mw.append(self.award(block, infeed_mw[start:stop], error_mw[start:stop]))
                self._deliver(block)
            with_providers_mw = np.concatenate([infeed_mw, np.concatenate(provided_mw)], axis=2)
            yield Part(rows, with_providers_mw, error_mw)

    def award(self, rows: slice, infeed_mw: np.ndarray, error_mw: np.ndarray) -> np.ndarray:
        """Decide one block. Return what the providers feed in (step, draw, provider)."""
        block = block_of(self._schedule, rows, error_mw, self._cases(rows, infeed_mw))
        awards, response = self.dispatch.award(block)
        self.awards += awards
        return response.delivered_mw + response.recharge_mw

    def _deliver(self, rows: slice) -> None:
        cases = self._cases(rows, self._fed_mw[rows, None])
        errors_mw = self._schedule.pool.error_mw[rows, 0]
        for row, step in enumerate(self._study.steps[rows]):
            idle = cases and cases.take([row])
            self._deliveries.append(self.dispatch.deliver(step, errors_mw[row], idle))

    def _cases(self, rows: slice, infeed_mw: np.ndarray) -> Cases | None:
        if self._grid is None:
            return None
        return idle_cases(self._study, self._grid, rows, infeed_mw)

    def provision(self) -> Provision:
        return Provision.of(self._providers, self.awards, self._deliveries, self._study.hours_of(1))
