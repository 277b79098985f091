"""AdaptiveABC, the default algorithm: restarts of CMA-ES that alternate with a bee colony.

It has two kinds of search, which take turns. A *swarm* is the Gaussian distribution of an evolution
strategy like CMA-ES, and a *flight* is one run of it, from a restart until it ends. The *foragers*
are a population that moves by differences, as in ABC and in L-SHADE's family. A *bee* is one row of
a step's candidates. docs/adaptive.md describes the five stages.

    algorithm      the algorithm itself, which gives each step to a swarm or to the foragers
    design         the tuning constants
    schedule       the stages, and how long each lasts
    landings       the evidence that confirms an answer, in a solve with `tol`

    launch         where each swarm starts, and how wide it is
    flight         one run of a swarm, and the rules that end it
    swarm          the Gaussian distribution, and how it learns
    box_transform  the map from a swarm's unbounded coordinates onto the box
    choices        how swarms search categorical parameters
    prices         the penalties that swarms put on violated constraints

    foragers       how a forager makes a candidate, and the selection that follows
    roles          which food sources a candidate is made from
    field          the food sources, which are the foragers' population

    wide           the search that takes the place of the stages when a step has many bees
"""
