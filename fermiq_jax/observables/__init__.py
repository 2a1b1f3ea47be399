"""One file for each thing to estimate: its estimator, exact value, config name and limits."""
