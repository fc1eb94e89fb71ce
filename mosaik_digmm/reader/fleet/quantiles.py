"""Read quantiles of power that were made elsewhere."""

from mosaik_digmm.common.given_quantiles import headers_by_input, level_in
from mosaik_digmm.errors import InputError, listing
from mosaik_digmm.reader.cells.sources import Sources
from mosaik_digmm.reader.fleet.conditions import of_sites
from mosaik_digmm.reader.fleet.signs import with_sign
from mosaik_digmm.reader.names import unit_in, unit_named
from mosaik_digmm.reader.options import Options, option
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
    readings, by_level = {}, headers_by_input(headers, name)
    if options.unit and not used:
        _require_own_unit(name, list(by_level.values()), options.unit)
        files = SeriesFiles(source, options.changed(unit=None), "forecast", ())
    for level, header in by_level.items():
        reading = files.read("forecast", [header], sites=power.sites)
        if not names_sites:
            reading = reading.pick([0], power.sites)
        reading = of_sites(reading, power)
        (readings[level],) = with_sign([reading], options.sign, strict=True, loads=options.loads)
        is_apart = reading.frame.reindex(power.frame.index).isna().all(axis=None)
        if is_apart and not options.may_lack_sites:  # a day's bids may bring tomorrow's alone
            raise InputError(
                f"{name}: '{header}' has no step in common with the power, so it cannot be "
                "calibrated. Check its dates."
            )
    return readings


def _require_own_unit(name: str, headers: list[str], power_unit: str) -> None:
    """A file of quantiles alone may be in MW, as `quantiles.csv` is, or in the power's unit."""
    if unit_named(power_unit) != "MW" and not all(map(unit_in, headers)):
        raise InputError(
            f"{name} names no unit, and the power's is {power_unit}, as set with {option('unit')}. "
            f"Add the quantiles' unit to each header, as in '{headers[0]} [MW]'."
        )
