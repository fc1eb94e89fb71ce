"""A capacity's binding case, solved again by pandapower's `runpp`."""

from dataclasses import dataclass

import numpy as np

from mosaik_digmm.grid.curtailment import curtailed_mw
from mosaik_digmm.grid.model import GridModel, worst_of
from mosaik_digmm.grid.sizing import Size

_AGREEMENT = 1e-4  # of a limit, by which the two solvers may differ


@dataclass(frozen=True)
class RunppCheck:
    """What `runpp` finds at a capacity, in the case that fails next as the ratings grow.

    `value` and `bound` are those of the `limit` that this case then breaks, in p.u. or percent,
    and None at a collapse. `holds` tells if the case keeps all limits, in the intact grid and
    after that limit's outage.
    """

    limit: str
    value: float | None
    bound: float | None
    holds: bool


def check_by_runpp(
    grid: GridModel, size: Size, sites: np.ndarray, rule: str | None = None
) -> RunppCheck | None:
    """With a curtailment `rule`, the case is solved as that leaves it."""
    if (binding := size.binding_case) is None:
        return None
    case = binding.case.scaled(sites, size.factor)
    if rule:
        baseline = grid.baseline(case.idle(sites))
        case = case._replace(infeed_mw=case.infeed_mw - curtailed_mw(grid, case, rule, sites))
    else:
        baseline = grid.baseline(case.scaled(sites, 0))
    by_runpp = grid.by_runpp(binding.contingency)
    margins = excess = by_runpp.check(case).shares
    if baseline.allowance.any():
        excess = by_runpp.check(case, baseline=baseline).shares
    value, bound = grid.limits.reading(binding.limit, margins[0])
    name = grid.limits.name(binding.limit, binding.contingency)
    return RunppCheck(name, value, bound, bool(worst_of(excess)[0][0] <= _AGREEMENT))
