"""The tables of CEC 2014, 2017 and 2022, as the organisers' C code has them."""

from dataclasses import replace

from cec_jax import _bases as base
from cec_jax._parts import Hybrid, LaterEntry, Plain, components_of
from cec_jax._table import Entry, Year, compositions

ackley = Plain(base.ackley)
cigar = Plain(base.bent_cigar)
discus = Plain(base.discus)
elliptic = Plain(base.elliptic)
griewank = Plain(base.griewank, 6)
griewank_rosenbrock = Plain(base.griewank_rosenbrock, 0.05)
happy_cat = Plain(base.happy_cat, 0.05)
hgbat = Plain(base.hgbat, 0.05)
katsuura = Plain(base.katsuura, 0.05)
levy = Plain(base.levy)
lunacek = Plain(base.lunacek)
rastrigin = Plain(base.rastrigin, 0.0512)
rosenbrock = Plain(base.rosenbrock, 0.02048)
schaffer_f6 = Plain(base.schaffer_f6)
schaffer_f7 = Plain(base.schaffer_f7, rotated=False)  # C: it reads the vector before the rotation
schwefel = Plain(base.schwefel, 10)
weierstrass = Plain(base.weierstrass, 0.005)
zakharov = Plain(base.zakharov)


def _unrotated(part: Plain) -> Plain:
    return replace(part, rotated=False)


def _single(first: int, *named: tuple[str, Plain]) -> dict[int, LaterEntry]:
    return {first + i: Entry(name, (part,)) for i, (name, part) in enumerate(named)}


def _hybrids(first: int, hybrids: list[Hybrid]) -> dict[int, LaterEntry]:
    return {first + i: Entry(f"Hybrid {i + 1}", (hybrid,)) for i, hybrid in enumerate(hybrids)}


_H14 = [
    Hybrid((0.3, 0.3, 0.4), (schwefel, rastrigin, elliptic)),
    Hybrid((0.3, 0.3, 0.4), (cigar, hgbat, rastrigin)),
    Hybrid((0.2, 0.2, 0.3, 0.3), (griewank, weierstrass, rosenbrock, schaffer_f6)),
    Hybrid((0.2, 0.2, 0.3, 0.3), (hgbat, discus, griewank_rosenbrock, rastrigin)),
    Hybrid((0.1, 0.2, 0.2, 0.2, 0.3), (schaffer_f6, hgbat, rosenbrock, schwefel, elliptic)),
    Hybrid((0.1, 0.2, 0.2, 0.2, 0.3), (katsuura, happy_cat, griewank_rosenbrock, schwefel, ackley)),
]
_2014 = _single(
    1,
    ("Rotated high-conditioned elliptic", elliptic),
    ("Rotated bent cigar", cigar),
    ("Rotated discus", discus),
    ("Rotated Rosenbrock", rosenbrock),
    ("Rotated Ackley", ackley),
    ("Rotated Weierstrass", weierstrass),
    ("Rotated Griewank", griewank),
    ("Rastrigin", _unrotated(rastrigin)),
    ("Rotated Rastrigin", rastrigin),
    ("Schwefel", _unrotated(schwefel)),
    ("Rotated Schwefel", schwefel),
    ("Rotated Katsuura", katsuura),
    ("Rotated HappyCat", happy_cat),
    ("Rotated HGBat", hgbat),
    ("Rotated Griewank plus Rosenbrock", griewank_rosenbrock),
    ("Rotated Schaffer F6", schaffer_f6),
)
_2014 |= _hybrids(17, _H14) | compositions(
    23,
    (
        (rosenbrock, elliptic, cigar, discus, _unrotated(elliptic)),
        (1, 1e-6, 1e-26, 1e-6, 1e-6),
        (10, 20, 30, 40, 50),
    ),
    ((_unrotated(schwefel), rastrigin, hgbat), (1, 1, 1), (20, 20, 20)),
    ((schwefel, rastrigin, elliptic), (0.25, 1, 1e-7), (10, 30, 50)),
    ((schwefel, happy_cat, elliptic, weierstrass, griewank), (0.25, 1, 1e-7, 2.5, 10), (10,) * 5),
    (
        (hgbat, rastrigin, schwefel, weierstrass, elliptic),
        (10, 10, 2.5, 25, 1e-6),
        (10, 10, 10, 20, 20),
    ),
    (
        (griewank_rosenbrock, happy_cat, schwefel, schaffer_f6, elliptic),
        (2.5, 10, 2.5, 5e-4, 1e-6),
        (10, 20, 30, 40, 50),
    ),
    (tuple(_H14[:3]), (1, 1, 1), (10, 30, 50)),
    (tuple(_H14[3:]), (1, 1, 1), (10, 30, 50)),
)

_H17 = [
    Hybrid((0.2, 0.4, 0.4), (zakharov, rosenbrock, rastrigin)),
    Hybrid((0.3, 0.3, 0.4), (elliptic, schwefel, cigar)),
    Hybrid((0.3, 0.3, 0.4), (cigar, rosenbrock, lunacek)),
    Hybrid((0.2, 0.2, 0.2, 0.4), (elliptic, ackley, schaffer_f7, rastrigin)),
    Hybrid((0.2, 0.2, 0.3, 0.3), (cigar, hgbat, rastrigin, rosenbrock)),
    Hybrid((0.2, 0.2, 0.3, 0.3), (schaffer_f6, hgbat, rosenbrock, schwefel)),
    Hybrid((0.1, 0.2, 0.2, 0.2, 0.3), (katsuura, ackley, griewank_rosenbrock, schwefel, rastrigin)),
    Hybrid((0.2,) * 5, (elliptic, ackley, rastrigin, hgbat, discus)),
    Hybrid((0.2,) * 5, (cigar, rastrigin, griewank_rosenbrock, weierstrass, schaffer_f6)),
    Hybrid(
        (0.1, 0.1, 0.2, 0.2, 0.2, 0.2), (hgbat, katsuura, ackley, rastrigin, schwefel, schaffer_f7)
    ),
]
_2017 = _single(1, ("Rotated bent cigar", cigar)) | _single(
    3,
    ("Rotated Zakharov", zakharov),
    ("Rotated Rosenbrock", rosenbrock),
    ("Rotated Rastrigin", rastrigin),
    ("Schaffer F7", schaffer_f7),
    ("Rotated Lunacek bi-Rastrigin", lunacek),
    ("Non-continuous rotated Rastrigin", rastrigin),  # C: its steps are computed and not used
    ("Rotated Levy", replace(levy, optimum=1)),
    ("Rotated Schwefel", schwefel),
)
_2017 |= _hybrids(11, _H17) | compositions(
    21,
    ((rosenbrock, elliptic, rastrigin), (1, 1e-6, 1), (10, 20, 30)),
    ((rastrigin, griewank, schwefel), (1, 10, 1), (10, 20, 30)),
    ((rosenbrock, ackley, schwefel, rastrigin), (1, 10, 1, 1), (10, 20, 30, 40)),
    ((ackley, elliptic, griewank, rastrigin), (10, 1e-6, 10, 1), (10, 20, 30, 40)),
    (
        (rastrigin, happy_cat, ackley, discus, rosenbrock),
        (10, 1, 10, 1e-6, 1),
        (10, 20, 30, 40, 50),
    ),
    (
        (schaffer_f6, schwefel, griewank, rosenbrock, rastrigin),
        (5e-4, 1, 10, 1, 10),
        (10, 20, 20, 30, 40),
    ),
    (
        (hgbat, rastrigin, schwefel, cigar, elliptic, schaffer_f6),
        (10, 10, 2.5, 1e-26, 1e-6, 5e-4),
        (10, 20, 30, 40, 50, 60),
    ),
    (
        (ackley, griewank, discus, rosenbrock, happy_cat, schaffer_f6),
        (10, 10, 1e-6, 1, 1, 5e-4),
        (10, 20, 30, 40, 50, 60),
    ),
    ((_H17[4], _H17[5], _H17[6]), (1, 1, 1), (10, 30, 50)),
    ((_H17[4], _H17[7], _H17[8]), (1, 1, 1), (10, 30, 50)),
)

_H22 = [
    Hybrid((0.4, 0.4, 0.2), (cigar, hgbat, rastrigin)),
    replace(_H17[9], shares=(0.1, 0.2, 0.2, 0.2, 0.1, 0.2)),
    replace(_H14[5], shares=(0.3, 0.2, 0.2, 0.1, 0.2)),
]
_2022 = _single(
    1,
    ("Rotated Zakharov", zakharov),
    ("Rotated Rosenbrock", rosenbrock),
    ("Schaffer F7", schaffer_f7),
    ("Non-continuous rotated Rastrigin", rastrigin),
    ("Rotated Levy", levy),
)
_2022 |= _hybrids(6, _H22) | compositions(
    9,
    # A slice [1:4] of an earlier year's entry is its parts, λ and σ, and [1:3] leaves out σ.
    (*_2014[23][1:4], (0, 200, 300, 100, 400)),
    ((_unrotated(schwefel), rastrigin, hgbat), (1, 1, 1), (20, 10, 10), (0, 200, 100)),
    (*_2017[26][1:3], (20, 20, 30, 30, 20), (0, 200, 300, 400, 200)),
    (*_2017[27][1:4], (0, 300, 500, 100, 400, 200)),
)
_BIASES_2022 = (3, 4, 6, 8, 9, 18, 20, 22, 23, 24, 26, 27)

CEC2014 = Year(_2014, (10, 30, 50, 100), lambda number: 100.0 * number, components_of)
CEC2017 = Year(_2017, (10, 30, 50, 100), lambda number: 100.0 * number, components_of)
CEC2022 = Year(_2022, (10, 20), lambda number: 100.0 * _BIASES_2022[number - 1], components_of)
