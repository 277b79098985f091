"""MemeticABC: basin hopping by a colony, whose every try is a random move and then L-BFGS.

A *source* is a local minimum that the colony keeps. A *landing* is the point at which a descent
ends. A *scout* starts from a random point, and its landing replaces a source.

    colony       the algorithm itself, which gives each bee a source and gathers the landings
    hives        the groups that a wide colony forms, and which source a bee visits
    moves        the random moves away from a source
    descent      one bee's descent, and the rules that end it early
    sources      the sources, and how a landing updates one
    agreement    the evidence that confirms an answer, in a solve with `tol`
"""
