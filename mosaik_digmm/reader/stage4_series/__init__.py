"""From timed rows to one series per site. `reading` leads through this stage.

`layout` lists the series and `choosing` picks among them, for each form of file (`series_table`).
Then come `joining` the forms, `averaging` over steps, and leaving out `totals`.
"""
