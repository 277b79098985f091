"""From what a user asks for to cells: labels, grids and settings."""
