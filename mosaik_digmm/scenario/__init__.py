"""The scenario file: its keys, and the checked study that it describes."""
