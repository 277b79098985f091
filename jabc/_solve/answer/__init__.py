"""What a solve returns: the result, and its derivatives."""
