"""Running a design over samples: the live step and the log scan."""
