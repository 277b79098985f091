"""The colony of `least_squares`, whose bees descend by Levenberg and Marquardt's method.

A *landing* is the point at which a descent ends. A *scout* starts from a random point.

    colony    the algorithm itself: where each bee starts, and when its descent ends
    foraging  scans of single coordinates, for minima that are too narrow for a scout to hit
    landings  the best landing, and the evidence that confirms it
"""
