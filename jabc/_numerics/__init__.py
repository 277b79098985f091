"""The algorithms' numerical building blocks: random numbers, descents and a factorisation."""
