"""One solve, from the arguments of `minimize` or `Run` to a `Result`.

`setup` checks the arguments and makes a search. `step` has the pure functions that take one trial a
step further, and `engine` maps them over many trials and compiles them. `answer` makes the result
and gives it derivatives, by means of `gradients`. `saved` writes a run to a file.
"""
