"""The providers in a world: each feeds its bus, and what it delivers goes to the settlement."""

import math
from typing import Any, ClassVar, NamedTuple

import numpy as np

from mosaik_digmm.errors import InputError, warn
from mosaik_digmm.providers.batteries import charge_after_mwh
from mosaik_digmm.providers.provision import Award, Delivery, Provision
from mosaik_digmm.providers.table import PRICE_COLUMNS, Providers
from mosaik_digmm.reserve.prices import DIRECTIONS
from mosaik_digmm.simulators.base import ModelTable, SteppedSimulator, plain

CALLED, DELIVERED = "P_called[MW]", "P_delivered[MW]"
RECHARGE, CHARGE = "P_recharge[MW]", "charge[MWh]"
AWARDS = tuple(f"award_{way}[MW]" for way in DIRECTIONS)
OFFERS = tuple(f"offer_{way}[MW]" for way in DIRECTIONS)
PRICE_ATTRS = tuple(f"{price}[1/MWh]" for price in PRICE_COLUMNS)
REPORTS = (DELIVERED, RECHARGE, CHARGE, *OFFERS, *PRICE_ATTRS)
"""What a user's own provider may send."""

_OWN_SIMULATOR = "its own simulator"  # what stopped it, in place of a limit
_SLACK = 1e-6


class Plan(NamedTuple):
    """A step as it is dispatched. Those that `is_own` marks are asked for its `delivered_mw`.

    `response_mw` (draw, provider) is what they would feed in on the trajectories of the risk.
    """

    award: Award
    delivery: Delivery
    response_mw: np.ndarray
    is_own: np.ndarray


class Outcome(NamedTuple):
    """The `plan`, and what came of it. `uncalled_mw` was delivered beyond or against the call.

    `offers` are the MW, the capacity price and the activation price, each (direction, provider),
    and NaN where the table's stand.
    """

    plan: Plan
    delivery: Delivery
    uncalled_mw: np.ndarray
    offers: np.ndarray


def uncalled_warning(name: str, when: str) -> str:
    return (
        f"The provider '{name}' has delivered beyond or against its call {when}. The grid gets "
        "that power, but it is neither paid nor settled: see uncalled_mw in provision. Infeed is "
        f"positive, and what restores a charge belongs in '{RECHARGE}'."
    )


class ProviderSimulator(SteppedSimulator):
    """Always in mosaik's process. Create a Provider for each row of the table, in their order."""

    MODELS: ClassVar = {
        "Provider": ModelTable(
            params={"name": "That of its row"},
            optional_inputs=dict.fromkeys(REPORTS, "From a user's own provider"),
            outputs=dict.fromkeys((*AWARDS, CALLED, DELIVERED, RECHARGE, CHARGE), "As settled")
            | {"P_gen[MW]": "All that it feeds in"},
            held=(*OFFERS, *PRICE_ATTRS),
        ),
        "Provision": ModelTable(
            inputs={"plan": "From the Dispatch"},
            outputs={"outcome": "An Outcome", "supply": "For the PoolReserve"},
        ),
    }
    START_PARAMS = ("providers",)

    def setup(self, **params: Any) -> None:
        self._providers: Providers = params["providers"]
        self._charge_mwh = self._providers.batteries.target_mwh
        self._warned_of: set[int] = set()

    def add(self, model: str, name: str | None = None) -> str | None:
        return name

    def advance(self, step: int) -> None:
        eids, inputs = self.entities["Provider"], self.inputs
        plan: Plan = inputs.value(self.entities["Provision"][0], "plan")
        planned, is_own = plan.delivery, plan.is_own
        self._check_reports(is_own)
        if self.pace.opens:
            self._charge_before_mwh = self._charge_mwh

        asked_mw = planned.delivered_mw
        reported_mw = np.where(is_own, np.nan_to_num(inputs.means(eids, DELIVERED)), asked_mw)
        delivered_mw = reported_mw.clip(asked_mw.clip(max=0), asked_mw.clip(min=0)) + 0.0
        uncalled_mw = np.where(
            np.abs(reported_mw - delivered_mw) > _SLACK, reported_mw - delivered_mw, 0.0
        )
        recharge_mw = planned.recharge_mw + np.nan_to_num(inputs.means(eids, RECHARGE))
        is_short = np.abs(asked_mw - delivered_mw) > _SLACK
        delivered_mw = np.where(is_short, delivered_mw, asked_mw)  # a rounding is no failure
        stopped_by = np.where(is_short, _OWN_SIMULATOR, planned.stopped_by)
        self._charge_mwh = self._charge_after_mwh(reported_mw + recharge_mw)
        delivery = Delivery(
            planned.called_mw, delivered_mw, recharge_mw, self._charge_mwh, stopped_by
        )
        self._outcome = Outcome(plan, delivery, uncalled_mw, self._offers())

        # The grid gets each value as it comes, and not the step's mean so far.
        latest_mw = np.nansum([inputs.numbers(eids, attr) for attr in (DELIVERED, RECHARGE)], 0)
        self._infeed_mw = np.where(is_own, latest_mw, asked_mw + planned.recharge_mw)
        if self.pace.closes:
            for column in set(np.flatnonzero(uncalled_mw).tolist()) - self._warned_of:
                self._warned_of.add(column)
                when = f"in hour {step / self.pace.per_hour:g}, and maybe later"
                warn(uncalled_warning(self._providers.names[column], when))

    def _charge_after_mwh(self, infeed_mw: np.ndarray) -> np.ndarray:
        """As it is reported, or else as it follows from the table."""
        batteries, step_hours = self._providers.batteries, 1 / self.pace.per_hour
        followed_mwh = charge_after_mwh(batteries, self._charge_before_mwh, infeed_mw, step_hours)
        reported_mwh = np.array(self.inputs.numbers(self.entities["Provider"], CHARGE))
        return np.where(np.isnan(reported_mwh), followed_mwh, reported_mwh)

    def _offers(self) -> np.ndarray:
        """An offer of None is 0 MW. A price for one direction goes over that for both."""
        eids, inputs = self.entities["Provider"], self.inputs
        offers = np.full((3, len(DIRECTIONS), len(eids)), np.nan)
        for d, way in enumerate(DIRECTIONS):
            is_given = [inputs.connected(eid, OFFERS[d]) for eid in eids]
            offered_mw = np.nan_to_num(inputs.numbers(eids, OFFERS[d])).clip(min=0)
            offers[0, d] = np.where(is_given, offered_mw, np.nan)
            for kind, price in enumerate(("capacity_price", "activation_price"), 1):
                directed = np.array(inputs.numbers(eids, f"{price}_{way}[1/MWh]"))
                both = inputs.numbers(eids, f"{price}[1/MWh]")
                offers[kind, d] = np.where(np.isnan(directed), both, directed)
        return offers

    def _check_reports(self, is_own: np.ndarray) -> None:
        columns = dict(zip((*OFFERS, CHARGE), ("up_mw", "down_mw", "energy_mwh"), strict=True))
        for column, name in enumerate(self._providers.names):
            eid = self.entities["Provider"][column]
            if eid in self.inputs.latest and not is_own[column]:
                raise InputError(
                    f"{self.sid}.{eid} has an input, but follows its row. Connect your entity "
                    f"with connect_provider('{name}', entity) instead."
                )
            for attr in self.inputs.latest.get(eid, ()):
                (value,) = self.inputs.numbers([eid], attr)
                given = f"The provider '{name}' gives {value:g} as '{attr}'"
                if math.isinf(value):
                    raise InputError(f"{given}. Give a finite number.")
                if value < -_SLACK and (attr in columns or attr.startswith("capacity")):
                    raise InputError(f"{given}. Give 0 or more.")
                if attr not in columns:
                    continue
                if value > (most := self._providers.table.at[name, columns[attr]]) + _SLACK:
                    raise InputError(
                        f"{given}, and its row in the providers' table has {most:g}. Give no "
                        f"more, or raise its {columns[attr]}."
                    )

    def output(self, eid: str, attr: str) -> Any:
        award, delivery = self._outcome.plan.award, self._outcome.delivery
        if attr == "outcome":
            return self._outcome
        if attr == "supply":
            provision = Provision.of(self._providers, [award], [delivery], 1 / self.pace.per_hour)
            supply = provision.supply()._asdict()
            by_direction = {name: values.ravel().tolist() for name, values in supply.items()}
            return by_direction | {"outside_mw": provision.outside_mw.ravel().tolist()}
        by_provider = dict(zip(AWARDS, award.award_mw, strict=True)) | {
            CALLED: delivery.called_mw,
            DELIVERED: delivery.delivered_mw,
            RECHARGE: delivery.recharge_mw,
            CHARGE: delivery.charge_mwh,
            "P_gen[MW]": self._infeed_mw,
        }
        if attr not in by_provider:
            raise InputError(f"{self.sid}.{eid}: '{attr}' is an input only. Disconnect it.")
        return plain(float(by_provider[attr][self.entities["Provider"].index(eid)]))
