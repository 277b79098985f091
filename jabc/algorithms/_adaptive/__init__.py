"""AdaptiveABC and its kinds of bee."""
