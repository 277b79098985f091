"""From a user's arguments to a checked search that is ready to run.

Mistakes are caught here, in Python, where an error can name the argument and its remedy, and before
anything is compiled or any of the budget is spent.
"""
