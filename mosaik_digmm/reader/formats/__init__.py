"""One file for each provider whose layout is its own."""
