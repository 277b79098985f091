"""Turns what a user asks of a study into a checked list of jobs, one for each cell."""
