"""Read the small files of a study: text, site tables and edge lists."""

from pathlib import Path
from typing import Any

import pandas as pd


def read_text(path: Any) -> str:
    return Path(path).read_text(encoding="utf-8-sig")


def read_sites(source: Any) -> pd.DataFrame:
    frame = source if isinstance(source, pd.DataFrame) else pd.read_csv(source, dtype={"site": str})
    return frame.set_index("site").rename(columns={"capacity_mw": "rating_mw"})


def read_edges(path: Any) -> list[tuple[str, str]]:
    return [(a, b) for a, b in pd.read_csv(path, dtype=str).to_numpy()]
