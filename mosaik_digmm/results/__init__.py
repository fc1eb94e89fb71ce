"""The record of a run, its tables, its checkpoints and its folder."""
