"""The derivatives of a problem, and the conditions that hold at its minimum."""
