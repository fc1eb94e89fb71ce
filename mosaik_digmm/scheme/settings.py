"""The settings that all MPs share."""

from collections.abc import Sequence
from typing import Annotated, Any

import pandas as pd
from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from mosaik_digmm._plumbing.settings import Hours, Settings
from mosaik_digmm.common.clock import Clock, checked_gate, checked_step, checked_zone, whole_steps
from mosaik_digmm.common.given_quantiles import input_names, levels_of
from mosaik_digmm.common.inputs import checked_names
from mosaik_digmm.errors import InputError, suggest
from mosaik_digmm.network.consensus import METHODS
from mosaik_digmm.network.faults import Faults
from mosaik_digmm.network.graph import GraphLike
from mosaik_digmm.network.network import Network
from mosaik_digmm.network.owners import ONE, Owners, OwnersLike
from mosaik_digmm.network.timed_network import TimedNetwork
from mosaik_digmm.network.transport import Transport
from mosaik_digmm.scheme.models import MODELS
from mosaik_digmm.scheme.stages.mixture import MixtureSettings

FREE_SETTINGS = {"fleet_sums"}
"""A saved state goes on under other values of these."""


class SchemeSettings(Settings):
    model: str = "refined"
    lead_hours: Hours | None = Field(default=24, gt=0, le=48)
    history_hours: int = Field(default=960, ge=0, le=500_000)
    window_hours: int = Field(default=3, ge=0, le=12)
    consensus: str = "tree"
    mixture: MixtureSettings = MixtureSettings()
    faults: Faults = Faults()
    # A setting with repr=False leaves a run's fingerprint as it is, unless it is changed.
    colluders: int = Field(default=1, ge=1, le=5000, repr=False)
    step_minutes: Annotated[int, AfterValidator(checked_step)] = Field(default=60, repr=False)
    gate: Annotated[str, BeforeValidator(checked_gate)] | None = Field(default=None, repr=False)
    market_zone: Annotated[str, AfterValidator(checked_zone)] | None = Field(
        default=None, repr=False
    )
    meter_delay_hours: Hours = Field(default=0, ge=0, le=168, repr=False)
    screen: bool = Field(default=True, repr=False)
    fleet_sums: bool = Field(default=True, repr=False)
    inputs: Annotated[tuple[str, ...], AfterValidator(checked_names)] = Field(
        default=(), repr=False
    )

    @model_validator(mode="before")
    @classmethod
    def _lead_or_gate(cls, values: Any) -> Any:
        if not isinstance(values, dict):
            return values
        if values.get("gate") is None:
            return {key: v for key, v in values.items() if key != "lead_hours" or v is not None}
        if values.get("lead_hours") is not None:
            raise ValueError(
                f"The gate at {values['gate']} sets the lead, so lead_hours = "
                f"{values['lead_hours']} cannot hold as well. Give one of the two."
            )
        return values | {"lead_hours": None}

    @field_validator("model")
    @classmethod
    def _known_model(cls, name: str) -> str:
        if name not in MODELS:
            raise ValueError(f"Unknown model '{name}'. {suggest(name, MODELS)}")
        return name

    @field_validator("consensus")
    @classmethod
    def _known_method(cls, name: str) -> str:
        if name not in METHODS:
            raise ValueError(f"Unknown consensus method '{name}'. {suggest(name, METHODS)}")
        return name

    @model_validator(mode="after")
    def _model_withstands_colluders(self) -> "SchemeSettings":
        if self.colluders > 1 and not MODELS[self.model].KEEPS_DATA:
            raise ValueError(
                f"The model '{self.model}' withstands no colluders. Leave it out, or colluders."
            )
        return self

    @model_validator(mode="after")
    def _model_takes_inputs(self) -> "SchemeSettings":
        if self.inputs and not MODELS[self.model].TAKES_INPUTS:
            takers = [name for name, model in MODELS.items() if model.TAKES_INPUTS]
            raise ValueError(
                f"The model '{self.model}' takes no inputs or given quantiles. Leave them out, or "
                f"choose one of {', '.join(takers)}."
            )
        return self

    @model_validator(mode="after")
    def _lead_fits_the_step(self) -> "SchemeSettings":
        for name in ("lead_hours", "meter_delay_hours"):
            if hours := getattr(self, name):
                whole_steps(hours, self.step_minutes, name)
        return self

    def with_inputs(self, names: tuple[str, ...]) -> "SchemeSettings":
        """For data that have these inputs, in this order."""
        if names == self.inputs:
            return self
        if self.inputs and set(names) != set(self.inputs):
            raise InputError(
                f"The scheme names the inputs {list(self.inputs)}, and the data have "
                f"{list(names)}. Give their files as data.inputs, and leave the scheme's list out."
            )
        return SchemeSettings(**self.model_dump(exclude={"inputs"}), inputs=names)

    def with_given_levels(self, levels: Sequence[float]) -> "SchemeSettings":
        """With one more input for each level of given quantiles."""
        inputs = (*self.inputs, *input_names(levels))
        if inputs == self.inputs:
            return self
        return SchemeSettings(**self.model_dump(exclude={"inputs"}), inputs=inputs)

    def require_given_levels(self) -> None:
        """Only once the data have added their inputs is it known whether these will do."""
        levels = list(levels_of(self.inputs).values())
        if len(levels) == 1:
            raise InputError(f"The given quantiles have only the level {levels[0]}. Give a second.")
        if self.model == "given" and not levels:
            raise InputError(
                "The model 'given' needs quantiles. Give --given-quantiles FILE (or the setting "
                "given_quantiles), or Scheme(..., given_levels=[...])."
            )

    def owners_of(self, sites: Sequence[str], given: OwnersLike) -> Owners:
        """The model 'private' makes each site with no owner named its own owner."""
        is_private = self.model == "private"
        owners = Owners.of(sites, given, unnamed_apart=is_private)
        if is_private and owners.given == ONE:
            raise InputError(
                f"The model 'private' keeps the sites apart, and owners = '{ONE}' lets them share "
                "everything. Leave out one of the two."
            )
        if self.colluders > 1 and not is_private and owners.given in (None, ONE):
            raise InputError(
                "All sites have one owner, so the scheme withstands no colluders. Name the "
                "owners, or leave colluders out."
            )
        return owners

    def masks_sums(self, owners: Owners) -> bool:
        return len(owners) > 1 and MODELS[self.model].KEEPS_DATA

    def network(
        self,
        sites: Sequence[str],
        graph: GraphLike,
        owners: OwnersLike,
        hosted: Sequence[str] | None = None,
        transport: Transport | None = None,
        driven: bool = False,
    ) -> Network:
        by_site = self.owners_of(sites, owners)
        if (self.faults.is_timed or driven) and not transport:
            return TimedNetwork(sites, graph, self.consensus, by_site, self.faults, driven)
        return Network(
            sites,
            graph,
            self.consensus,
            owners=by_site,
            faults=self.faults,
            hosted=hosted,
            transport=transport,
        )

    def clock(self, start: pd.Timestamp | None = None) -> Clock:
        timing = self.step_minutes, self.lead_hours, self.gate, self.market_zone
        return Clock(*timing, self.history_hours, self.window_hours, start, self.meter_delay_hours)
