"""From series to a fleet: `pairing` power with forecast, `signs`, `conditions`, `plausibility`."""
