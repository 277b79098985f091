"""Suites: the sets of problems that a study runs, with their budgets and checkpoints.

This is the lowest layer of a study, since planning, storing and reporting all depend on it.
"""
