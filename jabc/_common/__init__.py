"""What every other room may use, and what itself needs none of them."""
