"""From cells to the `instants` at which the rows start.

`days` reads a row or column per day. `time_columns` finds the times by their `time_names`, and
`titles` their zones. `wall_clock` reads them, `edges` tells starts from ends, and `periods`
places those that are counted. `issue_times` tells when each row of a forecast was issued.
"""
