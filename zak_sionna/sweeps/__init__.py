"""The Monte Carlo engine, its store, executors, statistics and results. It knows no paper."""
