"""jabc's dealings with JAX: its settings, its traces, its devices and its unstable interfaces."""
