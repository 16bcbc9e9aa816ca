"""Residuals, the tests that turn them into evidence, the verdict on each sensor, and alarms."""
