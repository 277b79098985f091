"""g01 to g13 of CEC 2006 (Liang et al., 2006): each gives its value, inequalities and equalities.

They work in NumPy and in JAX. `rates.py` checks them against pygmo's, and takes the bounds and the
best known points from there.
"""

import numpy as np


def g01(xp, x):
    f = 5 * xp.sum(x[:4] - x[:4] ** 2) - xp.sum(x[4:])
    g = [2 * x[i] + 2 * x[j] + x[9 + i] + x[9 + j] - 10 for i, j in ((0, 1), (0, 2), (1, 2))]
    g += [x[9 + i] - 8 * x[i] for i in range(3)]
    return f, g + [x[9 + i] - 2 * x[3 + 2 * i] - x[4 + 2 * i] for i in range(3)], []


def g02(xp, x):
    c = xp.cos(x) ** 2
    f = -abs((xp.sum(c**2) - 2 * xp.prod(c)) / xp.sqrt(xp.sum(np.arange(1, 21) * x**2)))
    return f, [0.75 - xp.prod(x), xp.sum(x) - 150], []


def g03(xp, x):
    return -1e5 * xp.prod(x), [], [xp.sum(x**2) - 1]


def g04(xp, x):
    a, b, c, d, e = x
    u = 85.334407 + 0.0056858 * b * e + 0.0006262 * a * d - 0.0022053 * c * e
    v = 80.51249 + 0.0071317 * b * e + 0.0029955 * a * b + 0.0021813 * c**2
    w = 9.300961 + 0.0047026 * c * e + 0.0012547 * a * c + 0.0019085 * c * d
    f = 5.3578547 * c**2 + 0.8356891 * a * e + 37.293239 * a - 40792.141
    return f, [u - 92, -u, v - 110, 90 - v, w - 25, 20 - w], []


def g05(xp, x):
    a, b, c, d = x
    h = [
        1000 * (xp.sin(-c - 0.25) + xp.sin(-d - 0.25)) + 894.8 - a,
        1000 * (xp.sin(c - 0.25) + xp.sin(c - d - 0.25)) + 894.8 - b,
        1000 * (xp.sin(d - 0.25) + xp.sin(d - c - 0.25)) + 1294.8,
    ]
    return 3 * a + 1e-6 * a**3 + 2 * b + 2e-6 / 3 * b**3, [c - d - 0.55, d - c - 0.55], h


def g06(xp, x):
    a, b = x
    g = [100 - (a - 5) ** 2 - (b - 5) ** 2, (a - 6) ** 2 + (b - 5) ** 2 - 82.81]
    return (a - 10) ** 3 + (b - 20) ** 3, g, []


def g07(xp, x):
    a, b, c, d, e, p, q, r, s, t = x
    f = a**2 + b**2 + a * b - 14 * a - 16 * b + (c - 10) ** 2 + 4 * (d - 5) ** 2 + (e - 3) ** 2
    f += 2 * (p - 1) ** 2 + 5 * q**2 + 7 * (r - 11) ** 2 + 2 * (s - 10) ** 2 + (t - 7) ** 2 + 45
    g = [
        4 * a + 5 * b - 3 * q + 9 * r - 105,
        10 * a - 8 * b - 17 * q + 2 * r,
        -8 * a + 2 * b + 5 * s - 2 * t - 12,
        3 * (a - 2) ** 2 + 4 * (b - 3) ** 2 + 2 * c**2 - 7 * d - 120,
        5 * a**2 + 8 * b + (c - 6) ** 2 - 2 * d - 40,
        a**2 + 2 * (b - 2) ** 2 - 2 * a * b + 14 * e - 6 * p,
        0.5 * (a - 8) ** 2 + 2 * (b - 4) ** 2 + 3 * e**2 - p - 30,
        -3 * a + 6 * b + 12 * (s - 8) ** 2 - 7 * t,
    ]
    return f, g, []


def g08(xp, x):
    a, b = x
    f = -(xp.sin(2 * np.pi * a) ** 3) * xp.sin(2 * np.pi * b) / (a**3 * (a + b))
    return f, [a**2 - b + 1, 1 - a + (b - 4) ** 2], []


def g09(xp, x):
    a, b, c, d, e, p, q = x
    f = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6 + 7 * p**2
    g = [
        2 * a**2 + 3 * b**4 + c + 4 * d**2 + 5 * e - 127,
        7 * a + 3 * b + 10 * c**2 + d - e - 282,
        23 * a + b**2 + 6 * p**2 - 8 * q - 196,
        4 * a**2 + b**2 - 3 * a * b + 2 * c**2 + 5 * p - 11 * q,
    ]
    return f + q**4 - 4 * p * q - 10 * p - 8 * q, g, []


def g10(xp, x):
    a, b, c, d, e, p, q, r = x
    g = [
        0.0025 * (d + p) - 1,
        0.0025 * (e + q - d) - 1,
        0.01 * (r - e) - 1,
        -a * p + 833.33252 * d + 100 * a - 83333.333,
        -b * q + 1250 * e + b * d - 1250 * d,
        -c * r + 1250000 + c * e - 2500 * e,
    ]
    return a + b + c, g, []


def g11(xp, x):
    return x[0] ** 2 + (x[1] - 1) ** 2, [], [x[1] - x[0] ** 2]


def g12(xp, x):
    nearest = xp.clip(xp.round(x), 1, 9)  # of the 729 spheres' centres
    return xp.sum((x - 5) ** 2) / 100 - 1, [xp.sum((x - nearest) ** 2) - 0.0625], []


def g13(xp, x):
    a, b, c, d, e = x
    return xp.exp(xp.prod(x)), [], [xp.sum(x**2) - 10, b * c - 5 * d * e, a**3 + b**3 + 1]


PROBLEMS = [g01, g02, g03, g04, g05, g06, g07, g08, g09, g10, g11, g12, g13]


def limits(xp, problem, x):
    """Feasible where all are at most zero, with equalities held to 1e-4."""
    _, g, h = problem(xp, x)
    return xp.stack([*g, *(abs(e) - 1e-4 for e in h)])
