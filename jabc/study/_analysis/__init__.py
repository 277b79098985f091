"""Results, their statistics and their caveats."""
