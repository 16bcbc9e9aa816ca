"""Residuals, the tests that judge them, and alarms."""
