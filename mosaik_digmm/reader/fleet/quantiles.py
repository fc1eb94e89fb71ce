"""Read quantiles of power that were made elsewhere."""

from mosaik_digmm.common.given_quantiles import headers_by_input, level_in
from mosaik_digmm.errors import InputError, listing
from mosaik_digmm.reader.cells.sources import Sources
from mosaik_digmm.reader.fleet.conditions import of_sites
from mosaik_digmm.reader.fleet.signs import with_sign
from mosaik_digmm.reader.options import Options
from mosaik_digmm.reader.sites.reading import Reading, SeriesFiles


def read_quantiles(
    source: Sources, options: Options, power: Reading, predicted: Reading
) -> dict[str, Reading]:
    """Each level under the name of its input, with the fleet's sites."""
    files = SeriesFiles(source, options, "forecast", ())
    # One file may hold the power and the forecast too, and those columns are no levels.
    taken = {*power.labels, *predicted.labels}
    tracks = [track for one in files.tables for track in one.layout.tracks]
    used = {t.column.header for t in tracks if t.label in taken and not level_in(t.column.header)}
    headers = dict.fromkeys(t.column.header for t in tracks if t.column.header not in used)
    name = files.tables[0].table.name
    names_sites = files.is_long or any(one.layout.only_site_is_named for one in files.tables)
    if not names_sites and len(power.sites) > 1:
        raise InputError(f"{name} names no site. Add a column site, with {listing(power.sites)}.")
    readings = {}
    for level, header in headers_by_input(headers, name).items():
        reading = files.read("forecast", [header], sites=power.sites)
        if not names_sites:
            reading = reading.pick([0], power.sites)
        readings[level] = with_sign([of_sites(reading, power)], options.sign)[0]
        is_apart = reading.frame.reindex(power.frame.index).isna().all(axis=None)
        if is_apart and not options.may_lack_sites:  # a day's bids may bring tomorrow's alone
            raise InputError(
                f"{name}: '{header}' has no step in common with the power, so it cannot be "
                "calibrated. Check its dates."
            )
    return readings
