"""Read one file as an hourly table."""

from collections.abc import Sequence
from typing import Any

import pandas as pd


def read_series(
    source: Any, *, columns: Sequence[str] = (), power: bool = True, **options: Any
) -> pd.DataFrame:
    frame = source if isinstance(source, pd.DataFrame) else pd.read_csv(source)
    if "time" in frame:
        frame = frame.set_index(pd.to_datetime(frame["time"])).drop(columns="time")
    return frame[list(columns) or frame.columns].resample("h").mean().rename_axis("time")
