"""From timed rows to one series per site. `reading` leads through this stage.

`layout` lists the series and `choosing` picks among them, for each form of file (`series_table`).
Then come `placing` the rows in time by their `own_steps`, across `clock_changes` too, `joining` the
forms, and leaving out `totals`. The package's `steps` holds and averages them.
"""
