"""Saving a run, and telling whether a stored result belongs to today's problem."""
