"""Tables of a feeder's settings, and how DWGs set their reactive power by them."""

from typing import Any, Literal

import numpy as np
import pandas as pd
from pydantic import Field, field_validator, model_validator

from mosaik_digmm._plumbing.settings import Settings

Reactive = Literal["none", "cos_phi", "cos_phi_p", "q_u"]
Curtailment = Literal["none", "effective", "pro_rata", "lifo", "priority"]
_LARGEST_FACTOR = 5  # of a design case. A larger one is a percentage


class DesignCase(Settings):
    """A table of [grid.design_cases]: factors on the network's own powers, and on the ratings."""

    load: float = Field(default=1.0, ge=0)
    load_q: float | None = Field(default=None, ge=0)
    generation: float = Field(default=1.0, ge=0)
    wind: float | None = Field(default=None, ge=0)
    solar: float | None = Field(default=None, ge=0)
    conventional: float | None = Field(default=None, ge=0)
    slack_vm_pu: float | None = Field(default=None, gt=0.5, lt=1.5)

    @model_validator(mode="after")
    def _give_factors(self) -> "DesignCase":
        for key, factor in self.factors().items():
            if factor > _LARGEST_FACTOR:
                raise ValueError(f"Give factors, not percentages: {key} = {factor / 100:g}.")
        return self

    def factors(self) -> dict[str, float]:
        """One that is left out is that of the load, or of the generation."""
        usual = dict.fromkeys(("wind", "solar", "conventional"), self.generation)
        given = self.model_dump(exclude={"slack_vm_pu"}, exclude_none=True)
        return given | {k: v for k, v in (usual | {"load_q": self.load}).items() if k not in given}


class Control(Settings):
    """The table [grid.control], which docs/reference/scenario-files.md explains."""

    reactive: Reactive | dict[str, Reactive] = "none"
    cos_phi: float = Field(default=0.95, ge=0.5, le=1)
    excitation: Literal["under", "over"] = "under"
    p_points_pu: tuple[float, float] = (0.5, 1.0)
    u_points_pu: tuple[float, float, float, float] = (0.95, 0.98, 1.02, 1.05)
    taps: Literal["controllers", "regulated", "fixed"] = "controllers"
    tap_vm_pu: float | None = Field(default=None, gt=0.5, lt=1.5)
    tap_band_pu: float | None = Field(default=None, gt=0, lt=0.5)
    tap_step_percent: float | None = Field(default=None, ge=0.1, le=10)
    ignored_controllers: list[int] | Literal["all"] = Field(default_factory=list)
    series_start: str | None = None
    series_step_minutes: float | None = Field(default=None, gt=0)

    @field_validator("series_start", mode="before")
    @classmethod
    def _name_a_moment(cls, start: Any) -> str | None:
        try:
            return start and pd.Timestamp.fromisoformat(str(start)).isoformat()
        except ValueError:
            raise ValueError('Give the year first, as in "2020-01-31 00:00".') from None

    @field_validator("ignored_controllers", mode="before")
    @classmethod
    def _allow_one(cls, indices: Any) -> Any:
        return [indices] if type(indices) is int else indices

    @model_validator(mode="after")
    def _give_start_and_step(self) -> "Control":
        if bool(self.series_start) != bool(self.series_step_minutes):
            raise ValueError("Give both series_start and series_step_minutes, or neither.")
        return self

    @field_validator("p_points_pu")
    @classmethod
    def _rise_within_the_rating(cls, points: tuple[float, float]) -> tuple[float, float]:
        low, high = points
        if not (low >= 0 and low < high <= 1):
            raise ValueError("Give two rising shares of the rating, such as [0.5, 1].")
        return points

    @field_validator("u_points_pu")
    @classmethod
    def _rise_around_a_dead_band(cls, points: tuple[float, ...]) -> tuple[float, ...]:
        lowest, band_low, band_high, highest = points
        rises = lowest < band_low and band_low <= band_high < highest
        if not (rises and lowest > 0.5 and highest < 1.5):
            raise ValueError(
                "Give four rising voltages in p.u., such as [0.95, 0.98, 1.02, 1.05]. The middle "
                "two may be equal."
            )
        return points

    def mode(self, site: str) -> str:
        return self.reactive if isinstance(self.reactive, str) else self.reactive.get(site, "none")

    def unused_keys(self) -> list[str]:
        """The keys that differ from their default, though no chosen control reads them."""
        modes = {self.reactive} if isinstance(self.reactive, str) else set(self.reactive.values())
        is_read = {
            "cos_phi": modes - {"none"},
            "excitation": modes & {"cos_phi", "cos_phi_p"},
            "p_points_pu": "cos_phi_p" in modes,
            "u_points_pu": "q_u" in modes,
        } | dict.fromkeys(
            ("tap_vm_pu", "tap_band_pu", "tap_step_percent"), self.taps == "regulated"
        )
        changed = self.model_dump(exclude_defaults=True)
        return [key for key, read in is_read.items() if key in changed and not read]


def reactive_by_power(
    control: Control, modes: np.ndarray, infeed_mw: np.ndarray, rating_mw: np.ndarray
) -> np.ndarray:
    """The Mvar (case, site) that a fixed cos phi or cos phi(P) feeds in. Absorbing is negative."""
    fixed, sloped = modes == "cos_phi", modes == "cos_phi_p"
    if not (fixed.any() or sloped.any()):
        return np.zeros_like(infeed_mw)
    power_pu = infeed_mw / np.where(rating_mw > 0, rating_mw, np.inf)
    cos_phi = np.interp(power_pu, control.p_points_pu, (1.0, control.cos_phi))
    cos_phi = np.where(sloped, cos_phi, np.where(fixed, control.cos_phi, 1.0))
    sign = -1 if control.excitation == "under" else 1
    return sign * infeed_mw.clip(0) * np.tan(np.arccos(cos_phi))


def reactive_range(control: Control, modes: np.ndarray, rating_mw: np.ndarray) -> np.ndarray:
    """The Mvar (case, site) at either end of Q(U): that of `cos_phi` at the rating."""
    return (modes == "q_u") * rating_mw * np.tan(np.arccos(control.cos_phi))
