"""The band of power that reserve covers, around the final schedule."""

import numpy as np
import pandas as pd

_ROUNDING_MW = 1e-9


def with_band(rows: pd.DataFrame, is_load: bool, may_reverse: bool = True) -> pd.DataFrame:
    """Add `low_mw`, `high_mw` and `curtailed` to rows of `reserves` or `pool`.

    `beyond_mw` is how far the power lay outside the band, and 0 where it is curtailed or unknown.
    """
    below_mw, above_mw = (rows.down_mw, rows.up_mw) if is_load else (rows.up_mw, rows.down_mw)
    low_mw, high_mw = rows.schedule_mw - below_mw, rows.schedule_mw + above_mw
    curtailed = rows.reindex(columns=["curtailed"]).curtailed.eq(True)
    beyond_mw = np.maximum(low_mw - rows.actual_mw, rows.actual_mw - high_mw)
    beyond_mw = beyond_mw.where((beyond_mw > _ROUNDING_MW) & ~curtailed, 0.0)
    if not may_reverse:
        low_mw = low_mw.clip(lower=0)  # a block may hold more than a step can lose
    return rows.assign(low_mw=low_mw, high_mw=high_mw, curtailed=curtailed, beyond_mw=beyond_mw)
