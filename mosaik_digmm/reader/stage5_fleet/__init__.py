"""From series to a fleet: `pairing` power with forecast, `signs`, and `plausibility`."""
