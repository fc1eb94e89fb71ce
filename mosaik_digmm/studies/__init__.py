"""One module or folder for each question: backtest, run, sweep, hosting, audit."""
