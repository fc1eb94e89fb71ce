"""A study as a mosaik world, with its processes."""
