"""Watching running loops: telemetry, its transport, and the monitor's memory."""
