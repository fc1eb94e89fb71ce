"""Read one series as a table of steps."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from mosaik_digmm._plumbing.settings import with_keywords_of
from mosaik_digmm.errors import warn
from mosaik_digmm.reader.cells.sources import Sources
from mosaik_digmm.reader.fleet.signs import warn_of_unused_sign, with_sign
from mosaik_digmm.reader.options import Options, PowerOptions, name_list
from mosaik_digmm.reader.sites.reading import read_alone


@with_keywords_of(PowerOptions)
def read_series(
    source: Sources,
    *,
    columns: Sequence[str] = (),
    power: bool = True,
    step_minutes: int = 60,
    **reading_options: Any,
) -> pd.DataFrame:
    """Read any series, such as prices, as each step's mean.

    Parameters
    ----------
    source, columns
        As `actual` and `actual_columns` of `read_wind`.
    power
        If so, values come in MW, or in p.u. if given so. If not, they and their names stay.
    timezone, unit, date_order, decimal, encoding, time_columns, stamps, sign, issues, step_minutes
        As for `read_wind`.
    meter
        "cumulative" takes the differences of a meter's readings, and "interval" leaves them.

    Returns
    -------
    A column for each series, on a gapless index named "time", which is in UTC if a zone is known.
    Missing steps are NaN. Coarser values are held over their span, and `attrs["notes"]` then says
    so. Issues come indexed by "issue_time" and "time": if their column has "issue" in its name
    or is given as `issues`, or if they overlap and differ.
    """
    options = Options.of(reading_options, step_minutes)
    reading = read_alone(source, options, None, name_list(columns), power)
    if power:
        reading = with_sign([reading], options.sign)[0]
        warn_of_unused_sign([reading], options.sign)
    elif options.unit or options.sign or options.meter:
        warn("With power=False, values stay as they are. Leave out unit, sign and meter.")
    if reading.notes:
        reading.whole.attrs["notes"] = reading.notes
    return reading.whole
