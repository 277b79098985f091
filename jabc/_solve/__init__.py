"""One solve: the loop, its blocks and devices, the polish and the derivatives."""
