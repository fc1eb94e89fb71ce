"""Mathematics with no notion of MPs: mixtures, recursive regression, quantiles."""
