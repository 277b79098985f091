"""What a solve returns: the result, and its derivatives.

Both are made from the trials' records after the search has ended, so a `Run` and a solve under
`jit` share them, and neither adds anything to the loop.
"""
