"""The feeder, its power flow, and the risk that wind puts on it."""
