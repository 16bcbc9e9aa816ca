"""A test that the user wrote as a function of one run: its checks, its threshold and its alarms."""
