"""The pool of participants, of which none knows all of it while the graph is split."""

from typing import Any, ClassVar

from mosaik_digmm.common.distribution import ErrorDistribution
from mosaik_digmm.scheme.part import with_own_reserves
from mosaik_digmm.simulators.base import ModelTable, SteppedSimulator, not_connected
from mosaik_digmm.simulators.decisions import Distribution


def _joined(parts: list[dict[str, Any]]) -> Distribution:
    pool = next((one["pool"] for one in parts if one["pool"]), None)
    if pool is None or not (apart := [site for one in parts for site in one["apart"]]):
        return pool
    of_part, of_sites = (ErrorDistribution.from_dict(one) for one in ([pool], apart))
    (joined,) = with_own_reserves(of_part, of_sites[None]).to_dicts()
    return joined and joined | {"step_minutes": pool["step_minutes"]}


class PartsSimulator(SteppedSimulator):
    MODELS: ClassVar = {
        "Pool": ModelTable(
            inputs={"parts": "The distribution of every participant's Part"},
            optional_inputs={"parts_ahead": "Their day_ahead; needed with a gate"},
            outputs={
                "distribution": "That of the fleet's total error, or None",
                "day_ahead": "As from a DWG",
            },
            adds_up=True,
        )
    }
    START_PARAMS = ()

    def output(self, eid: str, attr: str) -> Any:
        given = self.inputs.latest[eid]
        if attr == "distribution":
            return _joined(list(given["parts"].values()))
        if "parts_ahead" not in given:
            raise not_connected(self.sid, eid, "parts_ahead")
        days = list(given["parts_ahead"].values())
        if not days[0]:
            return None
        by_step = zip(*(day["distributions"] for day in days), strict=True)
        return days[0] | {"distributions": [_joined(list(parts)) for parts in by_step]}

    def advance(self, step: int) -> None:
        """The outputs follow from the inputs alone."""
