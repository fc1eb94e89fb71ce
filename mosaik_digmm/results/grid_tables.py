"""A study's grid: the risk of each step, what was curtailed, and how well both were foreseen."""

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from mosaik_digmm.errors import warn
from mosaik_digmm.grid.cases import EXTREMES, Cases
from mosaik_digmm.providers.provision import Provision
from mosaik_digmm.reserve.scores import brier_score, reliability_bins
from mosaik_digmm.results.draws import Parts
from mosaik_digmm.results.outcomes import fed_mw, long_table, measured_infeed_mw
from mosaik_digmm.results.record import WorldGrid
from mosaik_digmm.scenario.study import Study
from mosaik_digmm.scheme.prediction import Prediction

if TYPE_CHECKING:
    from mosaik_digmm.grid.model import GridModel
    from mosaik_digmm.grid.risk import GridRisk, Risk

_DRAWS_AT_ONCE, _NAMED_LIMITS = 20_000, 8


class GridTables(NamedTuple):
    summary: dict[str, Any] | None = None
    grid: pd.DataFrame | None = None
    risk: pd.DataFrame | None = None
    risk_elements: pd.DataFrame | None = None
    curtailment: pd.DataFrame | None = None
    connections: pd.DataFrame | None = None


class _Expected(NamedTuple):
    """From the draws of the steps at `rows`. The last two are (step, site), NaN in other steps."""

    rows: np.ndarray
    risk: pd.DataFrame
    elements: pd.DataFrame
    unsettled_draws: int
    chance: np.ndarray
    cut_mw: np.ndarray


def _extremes(study: Study, grid: pd.DataFrame) -> dict[str, Any]:
    assert study.feeder is not None
    limits = study.feeder._general_limits
    low, high, loading = (grid[name] for name in EXTREMES)
    beyond = (low < limits["vm_min_pu"]) | (high > limits["vm_max_pu"])
    beyond |= loading > limits["loading_max_percent"]
    return dict(zip(EXTREMES, (low.min(), high.max(), loading.max()), strict=True)) | {
        "hours_beyond_limits": study.hours_of(beyond.sum()),
        "diverged_hours": study.hours_of(low.isna().sum()),
    }


class StudyGrid:
    """First `assess_risk`, and then ask for the `tables`. Any providers follow the sites.

    In a user's own `world`, all cases have what the other simulators fed in.
    """

    def __init__(
        self, study: Study, prediction: Prediction, world: WorldGrid | None = None
    ) -> None:
        self._study, self._prediction, self._world = study, prediction, world
        self._rule = study.feeder.curtailment if study.feeder else "none"
        self._sites = slice(len(study.wind.sites))
        self._expected: _Expected | None = None

    @cached_property
    def _risk(self) -> "GridRisk":
        from mosaik_digmm.grid.risk import GridRisk  # pandapower is slow to import

        return GridRisk(self._study.feeder_with_providers(), self._study.clock.step_minutes)

    @property
    def _grid(self) -> "GridModel":
        return self._risk._model

    @cached_property
    def _other_inputs(self) -> np.ndarray:
        """(step, input)."""
        from mosaik_digmm.grid.bus_inputs import BusInputs

        fed = self._world.fed if self._world else {}
        BusInputs(self._grid.flow, "the study").levels(dict.fromkeys(fed, 0.0))
        return np.reshape(list(fed.values()), (len(fed), len(self._study.times))).T

    def _cases(self, infeed_mw: np.ndarray, rows: Any = slice(None)) -> Cases:
        """Providers that have no column in the infeed are idle."""
        study, series = self._study, self._study.grid_series
        infeed_mw, rating_mw = (
            np.pad(mw, ((0, 0), (0, len(self._grid.is_generator) - mw.shape[1])))
            for mw in (infeed_mw, study.step_ratings_mw[study.rows][rows])
        )
        cases = self._grid.cases(infeed_mw, rating_mw, series.load_scale[rows], series.levels[rows])
        return cases._replace(levels=np.hstack([cases.levels, self._other_inputs[rows]]))

    def tables(self, recorded: np.ndarray | None, provision: Provision | None) -> GridTables:
        """`recorded` has the EXTREMES of each step, if a mosaik world was run."""
        study = self._study
        if not (feeder := study.feeder):
            return GridTables()
        limits_from = "network" if feeder._bounds.own_columns else "given"
        summary: dict[str, Any] = {"buses": dict(feeder.buses), "limits": feeder._general_limits}
        summary |= {"draws": study.draws, "limits_from": limits_from}
        summary["notes"] = study.grid_series.notes
        if study.design_cases:
            warn("grid.design_cases is not used here, but only by digmm hosting.")
        summary["control"] = feeder.control.model_dump(mode="json", exclude_defaults=True)
        summary |= {"criteria": feeder._criteria, "broken": {}, "curtailment": None, "skill": {}}
        world = self._world
        infeed_mw = world.infeed_mw if world else np.nan_to_num(fed_mw(study, study.rows))
        grid = None if recorded is None else pd.DataFrame(recorded, columns=EXTREMES)
        if provision:
            idle, beyond_hours = self._solved(self._cases(infeed_mw[:, self._sites]))
            summary["hours_beyond_without_activation"] = beyond_hours
            if grid is None or not world:
                infeed_mw = np.hstack([infeed_mw, provision.infeed_mw])
                grid = self._solved(self._cases(infeed_mw))[0]
            grid = grid.join(idle.add_suffix("_without_activation"))
        if grid is not None:
            grid.insert(0, "time", study.times)
            summary |= _extremes(study, grid)
        plain = limits_from == "given" and feeder.curtailment == "none" and not summary["control"]
        if plain and not (study.draws or feeder._criteria):
            return GridTables(summary, grid)
        return self._assessed(summary, grid, self._cases(infeed_mw))

    def _solved(self, cases: Cases) -> tuple[pd.DataFrame, float]:
        """The EXTREMES after any curtailment, and the hours beyond limits."""
        if self._rule != "none":
            cases = cases._replace(infeed_mw=cases.infeed_mw - self._risk._assess(cases).cut_mw)
        extremes, steps_beyond = [], 0
        for block in self._grid.blocks(cases.size):
            flows, margins, _ = self._grid.check(cases.take(block))
            lowest, highest = np.fmin.reduce(flows.vm_pu, 1), np.fmax.reduce(flows.vm_pu, 1)
            loading = np.fmax.reduce(flows.loading_percent, 1, initial=0.0)
            extremes.append([lowest, highest, np.where(flows.diverged, np.nan, loading)])
            steps_beyond += (margins > 0).any(axis=1).sum()
        table = pd.DataFrame(np.hstack(extremes).T, columns=EXTREMES)
        return table, self._study.hours_of(steps_beyond)

    def _assessed(
        self, summary: dict[str, Any], grid: pd.DataFrame | None, available: Cases
    ) -> GridTables:
        study, expected = self._study, self._expected
        measured = self._risk._assess(available)
        before = after = measured.outcomes
        if self._rule != "none" and measured.cut_mw.any():
            curtailed = available._replace(infeed_mw=available.infeed_mw - measured.cut_mw)
            after = self._risk._assess(curtailed).outcomes
        is_beyond = self._world.is_beyond if self._world else after.beyond.any(axis=1)
        summary["hours_beyond_limits"] = study.hours_of(is_beyond.sum())
        summary["diverged_hours"] = study.hours_of(after.diverged.sum())
        summary["unsettled_hours"] = study.hours_of(after.unsettled.sum())
        curtailment = connections = None
        summary["broken"] = self._broken(measured)
        if self._rule != "none":
            connections = self._connections(available)
            by_site_mw = available.infeed_mw[:, self._sites], measured.cut_mw[:, self._sites]
            curtailment = self._curtailment_table(*by_site_mw, expected)
            summary["curtailment"] = self._curtailment_summary(*by_site_mw)
            summary["curtailment"]["hours_beyond_without"] = study.hours_of(before.fails.sum())
        if expected is None:
            return GridTables(summary, grid, curtailment=curtailment, connections=connections)
        risk = expected.risk
        summary["expected_hours_beyond_limits"] = risk["p_any"].sum() / study.clock.per_hour
        summary["diverged_draws"] = round(risk["p_diverged"].sum() * study.draws)
        summary["unsettled_draws"] = expected.unsettled_draws
        summary["skill"] = self._skill(expected, measured)
        return GridTables(summary, grid, risk, expected.elements, curtailment, connections)

    def _broken(self, measured: "Risk") -> dict[str, float]:
        """The hours beyond each of the limits that are broken most often, before curtailment."""
        steps = measured.outcomes.beyond.sum(axis=0)
        found = {}
        for limit in np.argsort(-steps, kind="stable")[: min(_NAMED_LIMITS, (steps > 0).sum())]:
            contingency = measured.usual_outage(0, limit)
            found[self._grid.limits.name(limit, contingency)] = self._study.hours_of(steps[limit])
        return found

    def _connections(self, available: Cases) -> pd.DataFrame:
        from mosaik_digmm.grid.connections import losses_by_connection

        study, sites = self._study, self._grid.is_generator
        return losses_by_connection(
            self._grid, available, sites, study.hours_of(1), study.curtailment_prices
        )

    def assess_risk(self, parts: Parts) -> None:
        study, draws = self._study, self._study.draws
        if not (study.feeder and draws):
            return
        shares, elements, unsettled = [], [], 0
        chance, cut_mw = np.full((2, *self._prediction.errors.shape), np.nan)
        for rows, infeed_mw in _batches(parts, draws, self._sites):
            cases = self._cases(infeed_mw.reshape(-1, infeed_mw.shape[-1]), rows.repeat(draws))
            risk = self._risk._assess(cases, draws)
            columns = {f"p_{name}": values for name, values in risk.by_hazard.items()}
            if self._rule != "none":
                columns["p_curtailment"], columns["expected_curtailment_mw"] = (
                    risk.total_curtailment()
                )
                chance[rows], cut_mw[rows] = np.array(risk.site_curtailment())[..., self._sites]
            shares.append(pd.DataFrame({"time": study.times[rows]} | columns, rows))
            elements.append(self._elements(risk, study.times[rows]))
            unsettled += int(risk.outcomes.unsettled.sum())
        table = pd.concat(shares)
        self._expected = _Expected(
            table.index.to_numpy(),
            table.reset_index(drop=True),
            pd.concat(elements, ignore_index=True),
            unsettled,
            chance,
            cut_mw,
        )

    def _elements(self, risk: "Risk", times: pd.DatetimeIndex) -> pd.DataFrame:
        """A row for each step and limit with a probability above 0."""
        steps, limits = risk.by_limit.nonzero()
        table = self._risk.limits.iloc[limits].assign(probability=risk.by_limit[steps, limits])
        table.insert(0, "time", times[steps])
        if self._grid.limits.contingencies:
            outages = map(risk.usual_outage, steps.tolist(), limits.tolist())
            table["outage"] = np.array([self._grid.limits.outage(one) for one in outages], object)
        return table

    def _skill(self, expected: _Expected, measured: "Risk") -> dict[str, Any]:
        """Against a power flow on the bare forecast, in the steps in which all was measured."""
        errors = self._prediction.errors
        whole = ~np.isnan(measured_infeed_mw(self._study, errors) + errors.forecast_mw).any(axis=1)
        if self._study.curtailed is not None:
            whole &= ~self._study.curtailed[self._study.rows].any(axis=1)
        rows, risk = expected.rows[whole[expected.rows]], expected.risk[whole[expected.rows]]
        if not len(rows):
            return {}
        bare = self._risk._assess(self._cases(errors.forecast_mw[rows], rows))
        fails = measured.outcomes.fails[rows]
        found = {"beyond_limits": _scores(risk["p_any"], bare.outcomes.fails, fails)}
        if self._rule != "none":
            cut_mw, hours = measured.cut_mw[rows], self._study.hours_of(1)
            found["curtailment"] = _scores(
                risk["p_curtailment"], bare.cut_mw.any(axis=1), cut_mw.any(axis=1)
            ) | {
                "expected_mwh": risk["expected_curtailment_mw"].sum() * hours,
                "forecast_mwh": bare.cut_mw.sum() * hours,
                "observed_mwh": cut_mw.sum() * hours,
            }
        return found

    def _curtailment_table(
        self, available_mw: np.ndarray, cut_mw: np.ndarray, expected: _Expected | None
    ) -> pd.DataFrame:
        study = self._study
        columns = {"available_mw": available_mw, "curtailed_mw": cut_mw}
        columns["cost"] = cut_mw * study.curtailment_prices[:, None] * study.hours_of(1)
        if expected:
            columns |= {"probability": expected.chance, "expected_mw": expected.cut_mw}
        generators = np.broadcast_to(self._grid.is_generator[self._sites], cut_mw.shape)
        return long_table(study, generators, columns.items())

    def _curtailment_summary(self, available_mw: np.ndarray, cut_mw: np.ndarray) -> dict[str, Any]:
        study, hours = self._study, self._study.hours_of(1)
        by_site = pd.DataFrame(
            {
                "available_mwh": available_mw.sum(axis=0) * hours,
                "curtailed_mwh": cut_mw.sum(axis=0) * hours,
                "cost": study.curtailment_prices @ cut_mw * hours,
                "hours": (cut_mw > 0).sum(axis=0) * hours,
            },
            study.wind.sites,
        )[self._grid.is_generator[self._sites]]
        total = by_site.sum().to_dict() | {"hours": study.hours_of(cut_mw.any(axis=1).sum())}
        found = {"rule": self._rule, "mean_price": study.curtailment_prices.mean()}
        return found | total | {"sites": by_site.to_dict("index")}


def _batches(parts: Parts, draws: int, sites: slice) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The steps that have any forecast, with their first `draws` paths."""
    size = max(_DRAWS_AT_ONCE // draws, 1)
    for rows, trajectories_mw, _ in parts:
        known = np.flatnonzero(~np.isnan(trajectories_mw[:, 0, sites]).all(axis=1))
        for some in (known[at : at + size] for at in range(0, len(known), size)):
            yield rows[some], trajectories_mw[some, :draws]


def _scores(chance: pd.Series, bare: Any, happened: Any) -> dict[str, Any]:
    return {
        "steps": len(happened),
        "expected_share": chance.mean(),
        "observed_share": happened.mean(),
        "brier": brier_score(chance.to_numpy(), happened),
        "brier_of_forecast": brier_score(bare, happened),
        "reliability": reliability_bins(chance.to_numpy(), happened),
    }
