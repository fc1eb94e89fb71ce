"""Mathematics with no notion of MPs: mixtures, recursive estimators, the distribution type."""
