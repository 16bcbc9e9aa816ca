"""From rows and time stamps to samples, in order and side by side."""
