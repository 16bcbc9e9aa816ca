"""A long, ordinary record of the healthy plant: what its loads have been while it was running."""
