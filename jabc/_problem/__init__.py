"""The user's objective and constraints, as the search sees them."""
