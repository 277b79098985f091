"""One step of one trial, as pure functions that the engine maps over many trials."""
