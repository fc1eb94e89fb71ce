"""A file's way to series, and the small tables and bundled data that go with them.

`wind`, `series` and `importing` send each file through five stages in turn: `bytes`, `cells`,
`times`, `sites` and `fleet`. All stages share `options`, `names`, `zones` and `limits`.
"""
