"""What a hosting study finds."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import pandas as pd

from mosaik_digmm.scenario.study import Study

if TYPE_CHECKING:
    from mosaik_digmm.grid.hosting import HostingLimit

HOSTING_TABLES = {
    "bottlenecks.csv": "bottlenecks",
    "hosting_map.csv": "map",
    "design_cases.csv": "design_cases",
    "connections.csv": "connections",
}
HOSTING_FILES = (*HOSTING_TABLES, "report.html", "hosting.json")


@dataclass(frozen=True)
class HostingTables:
    """What `Hosting` holds, for the layers that know nothing of its report."""

    risk: float
    draws: int
    at_risk: "HostingLimit"
    worst_case: "HostingLimit"
    data: list[str]
    budget: float | None = None
    fixed_mw: dict[str, float] = field(default_factory=dict)
    beyond_without: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    map_site: str | None = None
    design_case: "HostingLimit | None" = None
    design_case_name: str | None = None
    islanded_buses: dict[str, list[int]] = field(default_factory=dict)
    assumptions: dict[str, str] = field(default_factory=dict)
    covers_a_year: bool = True
    bottlenecks: pd.DataFrame | None = field(default=None, repr=False, compare=False)
    map: pd.DataFrame | None = field(default=None, repr=False, compare=False)
    design_cases: pd.DataFrame | None = field(default=None, repr=False, compare=False)
    connections: pd.DataFrame | None = field(default=None, repr=False, compare=False)
    _study: Study = field(kw_only=True, repr=False, compare=False)
