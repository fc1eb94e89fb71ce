"""The settings that all MPs share."""

from pydantic import Field, field_validator

from mosaik_digmm._settings import Settings
from mosaik_digmm.errors import suggest
from mosaik_digmm.network.consensus import METHODS
from mosaik_digmm.network.faults import Faults
from mosaik_digmm.scheme.joint import MixtureSettings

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

    @property
    def first_hour(self) -> int:
        """The first hour, counted from 0, that the whole history (or a cold week) may inform."""
        return (self.history_hours or COLD_START_HOURS) + self.lead_hours - 1
