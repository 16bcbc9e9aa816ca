"""Plots, HTML pages, and the words that they share with the command line."""
