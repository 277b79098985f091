"""What a suite is: its problems, budgets and checkpoints."""
