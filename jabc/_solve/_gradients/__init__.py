"""What gradients add to a solve: the polish, and derivatives of its answer."""
