"""One step of one trial, as pure functions that the engine maps over many trials.

A *trial* is one independent search. The engine puts trials side by side in a *block*, where each
has a *lane* on the axis of `vmap`. The code here is written for a single trial, so the same
functions serve a compiled loop, a host objective, and a solve under the user's `jit`.
"""
