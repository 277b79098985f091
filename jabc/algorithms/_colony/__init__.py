"""The colony cycle and its variants."""
