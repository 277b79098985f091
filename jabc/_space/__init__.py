"""From the bounds that a user gives to the values that the objective receives."""
