"""Objectives in plain Python, which JAX cannot trace, and the record of a simulator's calls."""
