"""Wind forecast-error distributions learnt by consensus, and the reserve they call for.

The names below are the public API. Each is imported on first use, to keep `digmm --help` quick.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mosaik_digmm.data.rts import rts_wind
    from mosaik_digmm.data.series import read_series
    from mosaik_digmm.data.synthetic import synthetic_wind
    from mosaik_digmm.data.wind import WindData, read_wind
    from mosaik_digmm.errors import DigmmError, DigmmWarning, InputError, RunError
    from mosaik_digmm.grid.feeder import Feeder
    from mosaik_digmm.grid.risk import GridRisk
    from mosaik_digmm.mixture.distribution import ErrorDistribution
    from mosaik_digmm.reserve.copula import JointScenarios
    from mosaik_digmm.reserve.prices import Prices
    from mosaik_digmm.reserve.rule import ReserveRule, required_reserve
    from mosaik_digmm.scheme.prediction import Prediction
    from mosaik_digmm.scheme.scheme import Scheme
    from mosaik_digmm.simulators import sim_config
    from mosaik_digmm.study.auditing import audit
    from mosaik_digmm.study.feeder_plot import plot_feeder
    from mosaik_digmm.study.planning import hosting
    from mosaik_digmm.study.plots import (
        plot_calibration,
        plot_cost,
        plot_density,
        plot_sites,
        plot_week,
    )
    from mosaik_digmm.study.results import Results
    from mosaik_digmm.study.running import backtest, run_scenario
    from mosaik_digmm.study.sweeping import sweep

_HOMES = {
    "DigmmError": "errors",
    "DigmmWarning": "errors",
    "ErrorDistribution": "mixture.distribution",
    "Feeder": "grid.feeder",
    "GridRisk": "grid.risk",
    "InputError": "errors",
    "JointScenarios": "reserve.copula",
    "Prediction": "scheme.prediction",
    "Prices": "reserve.prices",
    "ReserveRule": "reserve.rule",
    "Results": "study.results",
    "RunError": "errors",
    "Scheme": "scheme.scheme",
    "WindData": "data.wind",
    "audit": "study.auditing",
    "backtest": "study.running",
    "hosting": "study.planning",
    "plot_calibration": "study.plots",
    "plot_cost": "study.plots",
    "plot_density": "study.plots",
    "plot_feeder": "study.feeder_plot",
    "plot_sites": "study.plots",
    "plot_week": "study.plots",
    "read_series": "data.series",
    "read_wind": "data.wind",
    "required_reserve": "reserve.rule",
    "rts_wind": "data.rts",
    "run_scenario": "study.running",
    "sim_config": "simulators",
    "sweep": "study.sweeping",
    "synthetic_wind": "data.synthetic",
}
__all__ = [
    "DigmmError",
    "DigmmWarning",
    "ErrorDistribution",
    "Feeder",
    "GridRisk",
    "InputError",
    "JointScenarios",
    "Prediction",
    "Prices",
    "ReserveRule",
    "Results",
    "RunError",
    "Scheme",
    "WindData",
    "audit",
    "backtest",
    "hosting",
    "plot_calibration",
    "plot_cost",
    "plot_density",
    "plot_feeder",
    "plot_sites",
    "plot_week",
    "read_series",
    "read_wind",
    "required_reserve",
    "rts_wind",
    "run_scenario",
    "sim_config",
    "sweep",
    "synthetic_wind",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(_HOMES)
