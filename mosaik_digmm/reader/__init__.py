"""A file's way to series, and the small tables and bundled data that go with them.

`wind`, `series` and `importing` send each file through the five stages in turn. All stages share
`options`, `names`, `zones` and `limits`.
"""
