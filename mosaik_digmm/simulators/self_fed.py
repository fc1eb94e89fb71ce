"""MPs that hold their own series, and so need no source."""

from typing import Any, ClassVar

import numpy as np

from mosaik_digmm.errors import InputError
from mosaik_digmm.series import WindData
from mosaik_digmm.simulators.base import ModelTable
from mosaik_digmm.simulators.dwg import DWGSimulator
from mosaik_digmm.steps import forecast_windows


class SelfFedSimulator(DWGSimulator):
    """Its first step is the first hour of results, or the hour at which its state was saved."""

    MODELS: ClassVar = {
        "DWG": ModelTable(
            params={"site": "One of the sites in its own data. Create them all"},
            outputs=DWGSimulator.MODELS["DWG"].outputs
            | {"P_forecast[MW]": "This hour's forecast", "P_actual[MW]": "This hour's power"},
        ),
        "Pool": DWGSimulator.MODELS["Pool"],
    }
    START_PARAMS: ClassVar[tuple[str, ...]] = ("wind", "start_hour", *DWGSimulator.START_PARAMS)

    def setup(self, *args: Any, start_hour: int = 0, **params: Any) -> None:
        self._wind: WindData = params.pop("wind")
        super().setup(*args, **params)
        first = max(self._settings.clock().first_step, start_hour)
        self._start = self._state.step if self._state else first

    def add(self, model: str, site: str | None = None, *args: Any, **kwargs: Any) -> str | None:
        if model == "DWG":
            self._wind.select([str(site)])  # refuses an unknown site
        return site

    def setup_done(self) -> None:
        wind, known = self._wind, 0 if self._state else self._start
        in_order = [f"DWG-{site}" for site in wind.sites]
        if sorted(self.entities["DWG"]) != sorted(in_order):
            raise InputError(f"Create one DWG of {self.sid} for each of {', '.join(wind.sites)}.")
        self._power_mw = np.array(wind.actual_mw, dtype=float, order="C")
        forecast_mw = wind.forecast_mw.to_numpy(float)
        self._windows = forecast_windows(forecast_mw, self._settings.window_hours)
        self.entities["DWG"] = in_order
        self._ratings = wind.rating_mw.to_dict()
        self._histories = list(zip(self._power_mw[:known].T, forecast_mw.T, strict=True))
        self.build_fleet()

    def begin(self, hours: int) -> None:
        if self._start + hours > len(self._power_mw):
            raise InputError(
                f"The data of {self.sid} end early: they have {len(self._power_mw)} hours, and "
                f"the run needs {self._start + hours}. Shorten the run, or give more data."
            )
        super().begin(hours)

    def read_hour(self, hour: int) -> tuple[np.ndarray, np.ndarray]:
        return self._windows[self._start + hour], self._power_mw[self._start + hour]
