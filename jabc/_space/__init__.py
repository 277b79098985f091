"""From the bounds that a user gives to the values that the objective receives.

Algorithms search only a flat box, while users describe pytrees of reals, integers and choices.
`bounds.py` reads every form of bounds, and `space.py` checks them and makes the box. `scale.py` and
`layout.py` then turn a point of the box back into the user's x.
"""
