"""Read one series as an hourly table."""

from collections.abc import Sequence

import pandas as pd

from mosaik_digmm.data._messages import listing, warn
from mosaik_digmm.data._options import Options
from mosaik_digmm.data._reading import name_list, read_alone
from mosaik_digmm.data._signs import with_sign
from mosaik_digmm.data._sources import Sources


def read_series(
    source: Sources,
    *,
    columns: Sequence[str] = (),
    power: bool = True,
    timezone: str | None = None,
    unit: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    time_columns: Sequence[str] | None = (),
    stamps: str | None = None,
    sign: str | None = None,
) -> pd.DataFrame:
    """Return hourly means, one column per series, on a gapless index named "time".

    The index is in UTC if a zone is known, and missing hours are NaN. Power comes in MW, or in
    p.u. if given so. With `power=False`, as for prices, values and names stay as they are.
    The other arguments are those of `read_wind`.
    """
    options = Options(
        timezone, unit, date_order, decimal, encoding, name_list(time_columns), stamps, sign
    )
    reading = read_alone(source, options, None, name_list(columns), power)
    if power:
        return with_sign([reading], sign)[0].frame
    if unit or sign:
        warn("With power=False, values stay as they are. Leave out unit and sign.")
    return reading.frame


def describe_hours(frames: dict[str, pd.DataFrame]) -> list[str]:
    """Say which sites the first table has, and each table's period and missing share."""
    sites = list(next(iter(frames.values())).columns)
    lines = [f"{len(sites)} site{'s' * (len(sites) != 1)}: {listing(sites, 12)}"]
    for name, frame in frames.items():
        index = frame.index
        period = (
            f"{index[0]:%Y-%m-%d %H:%M} to {index[-1]:%Y-%m-%d %H:%M}" if len(index) else "none"
        )
        lines.append(
            f"{name}: {len(index):,} hours, {period}{' UTC' if index.tz else ''}, "
            f"{100 * frame.isna().sum().sum() / max(frame.size, 1):.1f} % missing"
        )
    return lines
