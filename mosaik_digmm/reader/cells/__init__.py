"""From a file to a `table` of cells under a `header`. `sources` picks the format.

`numbers` and `stamps` read what a single cell holds.
"""
