"""Running many trials: in blocks, as compiled programs, on the devices at hand.

A *block* is the trials that one compiled program steps together, each in a *lane* of `vmap`. A
`Run` advances its blocks a *chunk* of steps at a time, and can report, stop or save in between
(`batch.py`). Under a transformation, `pure.py` joins the same steps into a single program.
"""
