"""From timed rows to one series per site. `reading` leads through this stage.

`layout` lists the series and `choosing` picks among them, for each form of file (`series_table`).
Then come `placing` the rows in time, across `clock_changes` too, `stepping` them by their
`own_steps` or as `meters`, `joining` the forms, and leaving out `totals`.
"""
