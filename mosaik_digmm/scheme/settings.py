"""The settings that all MPs share."""

from pydantic import Field, field_validator, model_validator

from mosaik_digmm._settings import Settings
from mosaik_digmm.errors import suggest
from mosaik_digmm.network.consensus import METHODS
from mosaik_digmm.network.faults import Faults
from mosaik_digmm.scheme.stages.joint import MixtureSettings

MODELS = ("refined", "private", "paper", "alone", "marginal", "bins")
BASELINES = ("marginal", "bins")
COLD_START_HOURS = 168


class SchemeSettings(Settings):
    model: str = "refined"
    lead_hours: int = Field(default=24, ge=1, le=48)
    history_hours: int = Field(default=960, ge=0, le=500_000)
    window_hours: int = Field(default=3, ge=0, le=12)
    consensus: str = "tree"
    mixture: MixtureSettings = MixtureSettings()
    faults: Faults = Faults()
    # A setting with repr=False leaves a run's fingerprint as it is, unless it is changed.
    colluders: int = Field(default=1, ge=1, le=5000, repr=False)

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
    def _only_private_withstands(self) -> "SchemeSettings":
        if self.colluders > 1 and self.model != "private":
            raise ValueError(
                f"The model '{self.model}' withstands no colluders. Choose the model 'private', "
                "or leave colluders out."
            )
        return self

    @property
    def first_hour(self) -> int:
        """The first hour, counted from 0, that the whole history (or a cold week) may inform."""
        return (self.history_hours or COLD_START_HOURS) + self.lead_hours - 1
