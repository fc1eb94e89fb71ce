"""Mathematics with no notion of MPs or of time: regression, Gaussians, recurrences, quantiles."""
