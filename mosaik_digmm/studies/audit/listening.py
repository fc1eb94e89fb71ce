"""A study, run while some of its MPs keep all that they hear."""

from typing import NamedTuple

import networkx as nx
import numpy as np

from mosaik_digmm.common.kinds import Ranges, number_kinds
from mosaik_digmm.estimators.recurrence import filled
from mosaik_digmm.network.graph import largest_part
from mosaik_digmm.reserve.scores import per_unit
from mosaik_digmm.scenario.study import Study
from mosaik_digmm.scheme.context import ERROR_PERSISTENCE
from mosaik_digmm.scheme.models.paper import Paper
from mosaik_digmm.scheme.models.refined import Refined
from mosaik_digmm.scheme.private_sums import PrivateSums, number_regions
from mosaik_digmm.scheme.sums import MEAN_WEIGHTS
from mosaik_digmm.studies.audit.eavesdropping import (
    EXACT_PU,
    Wiretap,
    enclosed_groups,
    follow_samples,
    solved,
    told_by_difference,
    unmask,
)


class Heard(NamedTuple):
    """What the spies get of two quantities, by the step that it is about.

    Each array begins with (quantity, step). Only masked sums have the last two.
    """

    truth_pu: np.ndarray  # by site
    sums: np.ndarray  # that the model reveals
    by_site: np.ndarray  # a joint model's rebuilt series, or the sum of the site's group
    partial_sums: np.ndarray | None = None
    exposed: np.ndarray | None = None  # by site


def follow_means(study: Study, spy: int) -> Heard:
    """Power and forecast, from the deviations that the MPs of a joint model collect."""
    fleet, clock, steps = study.fleet(), study.clock, study.rows.stop
    given, model, total = study.observations(), fleet.model, fleet.sums.fleet
    assert isinstance(model, Paper | Refined)
    samples, sums = follow_samples(model.joint, spy), np.full((2, steps, 1), np.nan)
    for start in range(0, steps, day := 24 * clock.per_hour):
        fleet.run(given.during(start, start + day))
        kept = range(max(fleet.step - total.kept_steps, 0), fleet.step)
        for of_quantity, name in zip(sums, ("power_pu", "forecast_pu"), strict=True):
            of_quantity[kept.start : kept.stop] = total.recall(name, kept, fleet.step)[:, :1]
    end = fleet.replay.learnt(range(steps - 1, steps), clock)[0] + 1
    learnt = np.reshape(samples[-end:], (len(samples[-end:]), len(fleet.sites), -1))
    columns = np.full((steps, *learnt.shape[1:]), np.nan)
    columns[end - len(learnt) : end] = learnt
    rebuilt, forecast = columns[..., 0], columns[..., 1]
    if isinstance(model, Refined):  # its first column is the power less persistence
        recency = ERROR_PERSISTENCE ** clock.leads_hours(range(steps))[:, None]
        error = columns[..., 1 + model.joint.features.index("error")]
        rebuilt = rebuilt + forecast + recency * error
    return Heard(_power_and_forecast_pu(study), sums, np.stack([rebuilt, forecast]))


def tap_sums(study: Study, spies: list[int]) -> tuple[Heard, Heard]:
    """Unmask the sum of each group of owners that the spies enclose, and solve it where they can.

    Return what that tells of power and forecast, and of each band's mean error and width.
    """
    tap, given = Wiretap(), study.observations()
    fleet = study.fleet(tap)
    assert isinstance(fleet.sums, PrivateSums)
    if fleet.sums.masked_sum:  # a part copies that, and would copy the tap with a bound method
        fleet.sums.masked_sum.on_masks = lambda *masks: tap.begin_sum(*masks)
    network, steps = fleet.network, len(given.steps)
    region_of = number_regions(network, study.regions, study.settings.colluders)
    heard_from = sorted(nx.node_boundary(network.graph, spies) | set(spies))
    series = _Notes(steps + given.forecast_mw.shape[2], region_of, heard_from)
    bands = _Notes(steps, np.zeros_like(region_of), heard_from)
    summed_forecast_mw = np.full(series.groups.shape[1:], np.nan)  # it may be revised later
    deciles_mw = np.full((steps, network.size, 3), np.nan)
    by_difference = np.zeros(series.groups.shape, bool)
    # Each step has a count and the values, and the same again for the pool's model.
    for step in range(steps):
        errors = fleet.run(given.during(step, step + 1)).errors
        if errors.shape[0]:
            deciles_mw[step] = errors[0, :, None].quantile([0.1, 0.5, 0.9])
        if not tap.sums:
            continue
        # Spies that are cut off are granted the part's sums too, as they could be told later.
        sums, members = fleet.part.sums or fleet.sums, largest_part(network.live_graph)
        assert isinstance(sums, PrivateSums)
        groups = enclosed_groups(tap.sums[1].pairs, members, network.owners, spies)
        views = unmask(tap.sums[1], members, spies, groups)
        views = views.reshape(2, network.size, region_of.max() + 1, -1)
        dues = range(study.clock.due(step - 1) + 1, study.clock.due(step) + 1)
        about = [(0, due) for due in dues]
        about += [(1, step + ahead) for ahead in range(given.forecast_mw.shape[2])]
        # One regression cannot serve sums over changing members, so it gets those over all.
        if_whole = 1.0 if members.all() else np.nan
        for region, value in np.argwhere(~np.isnan(sums.formed_mw)):
            at, inside = about[value], region_of == region
            was_in, earlier_mw = series.groups[at] >= 0, series.of_group[at].copy()
            series.note(
                at,
                region,
                sums.formed_mw[region, value] * if_whole,
                views[:, :, region, value],
                groups,
            )
            quantity, when = at
            if quantity == 0:
                continue
            forecast_mw, is_in = given.forecast_mw[step, :, when - step], series.groups[at] >= 0
            if (in_both := was_in & is_in & inside).any():
                difference_mw = (series.of_group[at] - earlier_mw)[in_both][0]
                summed_mw = np.where(is_in, forecast_mw, summed_forecast_mw[when])
                by_difference[at] |= told_by_difference(
                    summed_mw, difference_mw, was_in != is_in, network.owners
                )
            summed_forecast_mw[when, inside] = forecast_mw[inside]
        if len(tap.sums) == 4 and errors.shape[0]:
            views = unmask(tap.sums[3], members, spies, groups)
            for quantity in np.flatnonzero(~np.isnan(sums.formed_of_members)).tolist():
                total = sums.formed_of_members[quantity] * if_whole
                bands.note((quantity, step), 0, total, views[..., quantity], groups)
    heard = _of_series(study, series, summed_forecast_mw[:steps])
    assert heard.exposed is not None
    heard = heard._replace(exposed=heard.exposed | by_difference[:, :steps])
    return heard, _of_bands(study, bands, deciles_mw, spies)


class _Notes:
    """The masked sums of two quantities as the spies hear them: each is (quantity, step, ...)."""

    def __init__(self, steps: int, region_of: np.ndarray, heard_from: list[int]) -> None:
        self._region_of, self._heard_from = region_of, heard_from
        regions, sites = region_of.max() + 1, len(region_of)
        self.sums = np.full((2, steps, regions), np.nan)
        self.of_group, self.groups = np.zeros((2, steps, sites)), np.full((2, steps, sites), -1)
        self.partial_sums = np.zeros((2, steps, regions * len(heard_from)))

    def note(
        self,
        at: tuple[int, int],
        region: int,
        total: float,
        views: np.ndarray,
        groups: list[list[int]],
    ) -> None:
        inside, width = self._region_of == region, len(self._heard_from)
        self.sums[at][region] = total
        self.of_group[at][inside] = views[0, inside]
        self.partial_sums[at][region * width : (region + 1) * width] = views[1, self._heard_from]
        self.groups[at][inside] = -1
        for group in groups:
            if among := [site for site in group if inside[site]]:
                self.groups[at][among] = among[0]


def _of_series(study: Study, notes: _Notes, summed_forecast_mw: np.ndarray) -> Heard:
    """The sums are of errors and of forecasts, and add up to power."""
    span_mw, steps = _spans_mw(study), len(summed_forecast_mw)
    sums_mw, groups = notes.of_group[:, :steps], notes.groups[:, :steps]

    zero_pu = _as_learnt_pu(study, np.zeros(span_mw.shape))

    def solve(values_pu: np.ndarray, sum_mw: np.ndarray, group: np.ndarray) -> np.ndarray:
        is_told = np.isnan(values_pu) | np.isin(values_pu, (0, 1)) | (values_pu == zero_pu)
        return solved(values_pu * span_mw, is_told, EXACT_PU * span_mw, sum_mw, group, study.owners)

    truth_pu = _power_and_forecast_pu(study)
    forecast = truth_pu[1]
    error = _as_learnt_pu(study, study.screened_power_mw[:steps]) - forecast
    both_formed = np.where((groups[0] == groups[1]).all(axis=1, keepdims=True), groups[0], -1)
    by_power = solve(filled(error + forecast, forecast), sums_mw.sum(axis=0), both_formed)
    by_error = solve(error, sums_mw[0], groups[0])
    # Between two sums too: a forecast that comes back to its last summed value has not stayed.
    summed_forecast = filled(_as_learnt_pu(study, summed_forecast_mw), forecast)
    by_forecast = solve(summed_forecast, sums_mw[1], groups[1])
    exposed = np.stack([by_error | (by_power & ~np.isnan(error)), by_forecast])
    return Heard(truth_pu, notes.sums[:, :steps], sums_mw, notes.partial_sums[:, :steps], exposed)


def _of_bands(study: Study, notes: _Notes, deciles_mw: np.ndarray, spies: list[int]) -> Heard:
    """The sums are of mean errors and of squared widths. A band of no width counts as told."""
    span_mw = _spans_mw(study)
    mean_mw, width_mw = deciles_mw @ MEAN_WEIGHTS, (deciles_mw[..., 2] - deciles_mw[..., 0]) / 2
    exact_mw, is_told = EXACT_PU * span_mw, ~(width_mw > EXACT_PU * span_mw)
    exposed = [
        solved(values, is_told, exact_mw, notes.of_group[n], notes.groups[n], study.owners)
        for n, values in enumerate((mean_mw, width_mw**2))
    ]
    # A regression does best with the root of what is left once their own squares are taken off.
    sums, by_site = notes.sums.copy(), notes.of_group.copy()
    sums[1] -= filled(width_mw[:, spies] ** 2).sum(axis=1, keepdims=True)
    sums[1], by_site[1] = np.sqrt(sums[1].clip(min=0)), np.sqrt(by_site[1].clip(min=0))
    truth_pu = per_unit(np.stack([mean_mw, width_mw]), span_mw)
    return Heard(truth_pu, sums, by_site, notes.partial_sums, np.stack(exposed))


def _spans_mw(study: Study) -> np.ndarray:
    """From the lowest infeed to the highest (step, site)."""
    kind = number_kinds(study.wind.kinds, study.wind.sites)
    return study.step_ratings_mw[: study.rows.stop] * Ranges().span[kind]


def _as_learnt_pu(study: Study, power_mw: np.ndarray) -> np.ndarray:
    """Power (..., step, site) as the models see it: from the lowest infeed at 0 to the highest."""
    kind = number_kinds(study.wind.kinds, study.wind.sites)
    return Ranges().per_unit(power_mw, study.step_ratings_mw[: study.rows.stop], kind)


def _power_and_forecast_pu(study: Study) -> np.ndarray:
    given = study.observations()
    return _as_learnt_pu(study, np.stack([given.unflagged_power_mw, given.forecast_mw[..., 0]]))
