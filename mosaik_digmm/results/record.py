"""What a run yields, from mosaik or from a walk alike. All tables are worked out from it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mosaik_digmm.common.distribution import ErrorDistribution
from mosaik_digmm.providers.provision import Award, Delivery, Provision
from mosaik_digmm.scenario.study import Study
from mosaik_digmm.scheme.prediction import Prediction

Record = dict[str, np.ndarray]
"""What a run yields step by step: arrays with a leading axis over the steps."""

RESPONSE = "response_mw"
_FIELDS = ("forecast_mw", "rating_mw", "knots_mw", "lowest_mw", "highest_mw")
_PREFIXES = ("", "pool_")


def to_record(prediction: Prediction) -> Record:
    record = {name: getattr(prediction.errors, name) for name in _FIELDS}
    record |= {f"pool_{name}": getattr(prediction.pool, name) for name in _FIELDS}
    return record | {"degraded": prediction.degraded}


def communication_record(steps: Sequence[dict[str, Any] | None]) -> Record:
    """From each step's `communication`. It is empty if messages take no time."""
    timed = [step for step in steps if step]
    return {name: np.array([step[name] for step in timed]) for name in (timed[0] if timed else ())}


def to_prediction(record: Record, study: Study) -> Prediction:
    errors, pool = (
        ErrorDistribution(**{name: record[prefix + name] for name in _FIELDS})
        for prefix in _PREFIXES
    )
    found = study.wind.sites, errors, pool, record["degraded"], study.times
    return Prediction(*found, step_minutes=study.settings.step_minutes)


class WorldGrid(NamedTuple):
    """What the Grid of a user's own world saw, by step.

    `infeed_mw` is by site and then provider, and `fed` has the other inputs by entity and
    attribute. Both are means, and `is_beyond` marks a limit that was broken at any time.
    """

    infeed_mw: np.ndarray
    fed: dict[tuple[str, str], np.ndarray]
    is_beyond: np.ndarray

    def record(self) -> Record:
        fed = {f"fed {eid} {attr}": values for (eid, attr), values in self.fed.items()}
        return fed | {"infeed_mw": self.infeed_mw, "is_beyond": self.is_beyond}

    @classmethod
    def of(cls, record: Record) -> "WorldGrid | None":
        if "infeed_mw" not in record:
            return None
        names = (name.split() for name in record if name.startswith("fed "))
        fed = {(eid, attr): record[f"fed {eid} {attr}"] for _, eid, attr in names}
        return cls(record["infeed_mw"], fed, record["is_beyond"])


def provision_record(provision: Provision, response_mw: np.ndarray) -> Record:
    """The providers feed in `response_mw` (step, draw, provider) on the draws."""
    return provision.awards._asdict() | provision.deliveries._asdict() | {RESPONSE: response_mw}


def to_provision(record: Record, study: Study) -> Provision:
    assert study.providers is not None
    awards = Award(*(record[name] for name in Award._fields))
    deliveries = Delivery(*(record[name] for name in Delivery._fields))
    return Provision(study.providers, awards, deliveries, study.hours_of(1))


def join(parts: list[Record]) -> Record:
    """Empties `parts` as it goes, so that the record is never held twice."""
    record = {name: values.copy() for name, values in _with_ends(parts.pop(0)).items()}
    while parts:
        for name, values in _with_ends(parts.pop(0)).items():
            whole = record[name]
            whole.resize((len(whole) + len(values), *whole.shape[1:]), refcheck=False)
            whole[-len(values) :] = values
    return record


def _with_ends(part: Record) -> Record:
    """Parts that were saved without ends knew only generators, which range from 0 to the rating."""
    ends: Record = {}
    for prefix in _PREFIXES:
        rating_mw = part[f"{prefix}rating_mw"]
        ends |= {f"{prefix}lowest_mw": np.zeros_like(rating_mw), f"{prefix}highest_mw": rating_mw}
    return ends | part
