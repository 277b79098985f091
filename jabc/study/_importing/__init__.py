"""Other people's result files."""
