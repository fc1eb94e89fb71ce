"""From a scenario or from files to results: runs, backtests, sweeps, reports."""
