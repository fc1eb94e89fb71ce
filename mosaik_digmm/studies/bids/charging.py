"""The day's awards, from the charge that the published awards and the measured errors leave."""

import contextlib
import datetime as dt
from pathlib import Path

import numpy as np

from mosaik_digmm.common.readings import feeder_infeed_mw
from mosaik_digmm.errors import DigmmError, InputError
from mosaik_digmm.grid.cases import Cases
from mosaik_digmm.providers.provision import Award, Provision
from mosaik_digmm.reserve.pool import pool_error
from mosaik_digmm.results.draws import Part
from mosaik_digmm.results.provision import StudyDispatch
from mosaik_digmm.results.schedule import Schedule
from mosaik_digmm.scenario.study import Study
from mosaik_digmm.studies.bids.awards import Charge, set_charge
from mosaik_digmm.studies.bids.basis import Terms
from mosaik_digmm.studies.bids.learning import Learnt
from mosaik_digmm.studies.bids.settling import Power, measured_error_mw


class EarlierAwards:
    """The open days, replayed. `charges` has by ISO day the charge with which each begins."""

    def __init__(self, folder: Path, learnt: Learnt, study: Study, date: dt.date) -> None:
        self._learnt, self._study, self._grid = learnt, study, study.deliverability()
        self._held: dict[int, tuple[Award, Charge]] = {}  # by the study's step
        day, power = learnt.clock.time(learnt.given.first).date(), Power.of(learnt.record, study)
        self.charges = {str(day): learnt.charges.get(str(day), {})}
        while day < date:
            charge: Charge = {}
            if (folder / str(day) / "provision.csv").exists():
                with contextlib.suppress(DigmmError):  # its bill's warning says what is wrong
                    terms = Terms.read(folder, day)
                    charge = self._replay(terms, measured_error_mw(folder, terms, power))
            day += dt.timedelta(days=1)
            self.charges[str(day)] = charge

    def _replay(self, terms: Terms, error_mw: np.ndarray) -> Charge:
        """Return the charge at the day's end."""
        awards, study = terms.awards, self._study
        if awards is None or np.isnan(awards.providers.batteries.energy_mwh).all():
            return {}
        cases, charge = self._cases(terms), self.charges[str(terms.day)]
        provision = awards.delivered(pool_error(error_mw), charge, terms.clock, self._grid, cases)
        names = awards.providers.names
        charges = [
            {name: mwh for name, mwh in zip(names, row.tolist(), strict=True) if not np.isnan(mwh)}
            for row in provision.deliveries.charge_mwh
        ]
        if study.providers and terms.step_minutes == study.clock.step_minutes:
            first = (terms.times[0] - study.clock.time(0)) // study.clock.step_length
            held = zip(awards.by_step(study.providers.names), charges, strict=True)
            self._held |= dict(enumerate(held, first))
        return charges[-1]

    def _cases(self, terms: Terms) -> Cases | None:
        """None where today's grid and files cannot tell what that day's were."""
        study, learnt, grid = self._study, self._learnt, self._grid
        if not (grid and terms.awards and study.providers):
            return None
        has_same_buses = terms.awards.providers.table["bus"].equals(study.providers.table["bus"])
        if not has_same_buses or terms.step_minutes != study.clock.step_minutes:
            return None
        try:
            series = study.grid_series_at(terms.times)
        except InputError:
            return None
        given = learnt.record.on(learnt.steps_of(terms.times), study.wind.sites)
        rating_mw = given.with_ratings_held(study.wind.rating_mw.to_numpy(float)).rating_mw
        forecast_mw = given.forecast_mw[..., 0]
        fed_mw = feeder_infeed_mw(given.power_mw, forecast_mw, rating_mw, study.wind.is_load)
        infeed_mw = np.nan_to_num(fed_mw)[:, None]
        return grid.cases(infeed_mw, rating_mw, series.load_scale, series.levels)

    def award(self, schedule: Schedule, pending_mw: np.ndarray) -> Provision:
        """`pending_mw` (step, draw) has the pool's errors from the decision up to the day."""
        study, day = self._study, StudyDispatch(schedule)
        assert study.providers is not None
        assert schedule.prediction.scenarios_mw is not None
        errors_mw = dict(enumerate(pending_mw, study.steps.start - len(pending_mw)))
        for step, (award, charge) in self._held.items():
            day.dispatch.hold(step, award, errors_mw.get(step, np.zeros(study.trajectories)))
            set_charge(day.dispatch, study.providers, step, charge)
        infeed_mw = schedule.prediction.scenarios_mw
        error_mw = infeed_mw - schedule.sales.final_mw[:, None]
        next(day.parts(iter([Part(np.arange(len(study.times)), infeed_mw, error_mw)])))
        return day.provision()
