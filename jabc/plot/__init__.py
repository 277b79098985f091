"""Pictures of a search and of its answer. They are matplotlib's own objects, to change or save."""

from jabc.plot._animation import animation
from jabc.plot._convergence import convergence
from jabc.plot._slices import slices

__all__ = ["animation", "convergence", "slices"]
