"""What the tests share, one job a file. Tests import from here, and never from each other."""
