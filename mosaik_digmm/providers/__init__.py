"""From the pool's need to its delivery. docs/method/providers.md states the rules.

`dispatch` leads through each block: its `awards`, within what the `batteries` carry and the grid's
`deliverability`, and then each step's calls. `provision` is the record of it.
"""
