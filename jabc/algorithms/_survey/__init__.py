"""The search for several minima, which the default algorithm and MemeticABC make with `minima`.

Each bee works through one *try* after another. It looks for a *seed* away from the known minima,
makes sure that a hill lies between the two, descends, inspects its landing, and files that in the
`Catalogue`. Telling basins apart by a hill follows Ursem (1999) and HillVallEA (Maree et al.,
2018), and keeping away from known minima follows RS-CMSA-ES (Ahrari et al., 2017).

    colony      the algorithm itself, which gives each bee its rows and files what they find
    bee         the phases of one try
    seeds       where a try looks
    descents    a swarm or L-BFGS, behind one interface
    inspection  the probes that tell a new minimum from an old one, a slope or a plateau
    terrain     distances in a box that may have angles
"""
