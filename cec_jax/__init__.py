"""The CEC 2013, 2014, 2017 and 2022 benchmarks in JAX, as the organisers' C code computes them.

The suites and their constants are their organisers' work: docs/benchmarks.md credits each.
"""

from cec_jax._function import DIMENSIONS, Function, cec2013, cec2014, cec2017, cec2022

__all__ = ["DIMENSIONS", "Function", "cec2013", "cec2014", "cec2017", "cec2022"]
