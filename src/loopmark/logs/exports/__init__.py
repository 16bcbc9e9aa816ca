"""The layouts and formats in which plant software saves its signals."""
