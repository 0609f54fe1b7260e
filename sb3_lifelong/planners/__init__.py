"""The planning call of each algorithm with linear features."""
