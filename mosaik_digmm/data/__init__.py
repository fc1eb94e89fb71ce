"""Reading, writing and generating hourly series and the tables that go with them.

A file of series passes through these private modules, in this order:

1. `_files` lists and unpacks the files, and `_sources` opens each as a `_table.Table`, with
   `_decoding`, `_delimited`, `_header` and `_entsoe`. `_days` unfolds a row or column per day.
2. `_time_columns` finds the times by `_time_names`. `_wall_clock` reads them with `_stamps`,
   `_time_evidence` weighs what they mark, and `_timeline` places them with `_periods` and `_zones`.
3. `_layout` lists the series, and `_choosing` picks among them by what `_names` makes of a header.
4. `_numbers` parses their values. `_series_table` runs these four steps for files of one form.
5. `_reading` joins the forms with `_joining`, averages with `_hourly` and leaves out `_totals`.
6. `_pairing` matches power with forecast, `_signs` turns negative generation round, and
   `_plausibility` warns if the two do not fit.
"""
