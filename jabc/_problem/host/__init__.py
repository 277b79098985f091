"""Objectives in plain Python, which JAX cannot trace, and the record of a simulator's calls.

`caller.py` fills a step's rows. It first asks `call_cache.py` for the points that are known, and
hands the rest to the workers. The cache adds each call to `journal.py`, and `inputs.py` tells it
whether the function still receives the same `args`, constants and options.
"""
