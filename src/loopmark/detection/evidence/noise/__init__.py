"""The tests that raise `anomaly`."""
