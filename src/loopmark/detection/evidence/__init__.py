"""The default tests. Each turns samples into numbers, and knows nothing of alarms."""
