"""What a person runs: the commands and the runtimes behind them."""
