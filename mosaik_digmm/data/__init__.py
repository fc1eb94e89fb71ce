"""Reading, writing and generating hourly series and the tables that go with them.

A file of series passes through these private modules, in this order:

1. `_sources` opens it as a `_table.Table`, with `_decoding`, `_delimited` and `_header`.
2. `_time_columns` finds the times, and `_timeline` reads them with `_stamps`, `_periods`, `_zones`.
3. `_layout` lists the series, and `_choosing` picks among them by what `_names` makes of a header.
4. `_numbers` parses their values, and `_hourly` averages them. `_reading` runs these four steps.
5. `_pairing` matches power with forecast, and `_plausibility` warns if they do not fit.
"""
