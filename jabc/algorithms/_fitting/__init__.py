"""The search of `least_squares`: a bee that descends by Levenberg and Marquardt's method.

A *try* looks at one or more random points, and descends from the most promising. Its *landing* is
the point at which that descent ends. The bee takes each role of a colony in turn: as a *scout* it
starts anywhere, as an *employed* bee near its own source, and as an *onlooker* near the best fit.

    bee       the algorithm itself, which takes a try from its looks to its landing
    plans     where a try starts, and for how long it forages first
    sweeps    with `minima`, the tries that look for the best fit's rivals
    flatness  with `minima`, what tells a rival from a point on a plateau
    landings  the best landing, and the evidence that confirms it
"""
