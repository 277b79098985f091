"""Running many trials: in blocks, as compiled programs, on the devices at hand."""
