"""AdaptiveABC with hundreds of bees or more, where the time to an answer is the count of steps.

Stages that take turns would waste steps. So here every step has both kinds of bee: one or more
swarms, each of which restarts when it ends, and foragers who vary one coordinate at a time. Nothing
is planned by the budget. A swarm this wide also sees enough in one step to fit a quadratic.

    colony     ask and tell, and how the bees are divided
    launches   where each swarm starts
    learning   how a swarm moves and changes its shape, from its ranks and its quadratic
    quadratic  the samples from which a quadratic can be read, and the fit
    patch      the foragers' one source, and how they improve it
"""
