"""The derivatives of a problem, and the conditions that hold at its minimum.

The polish, the algorithms that descend, and the derivatives of a result all differentiate the
user's code through these files. A *limit* is one entry of the constraints, feasible up to zero.
"""
