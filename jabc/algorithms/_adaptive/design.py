"""AdaptiveABC's constants. The ablation in experiments/adaptive changes them in a subclass."""

from typing import NamedTuple


class Design(NamedTuple):
    # The stages, whose lengths are in evaluations.
    round: float = 10_000  # for each dimension; a larger budget is spent in growing rounds
    first: float = 0.3  # of the round, at most, for the first swarm
    together: float = 0.045  # of what is left, for each dimension from 10 to 20
    alone: float = 0.45  # of what foraging together will not take
    more: float = 0.1  # of the round at D = 10, added whenever foraging alone has gained
    brief: float = 150  # times D², for a swarm that is not patient
    patient: float = 400  # times D², kept for patient swarms

    # Foragers.
    visits: float = 300  # evaluations of foraging together, for each of its first sources
    limit: float = 15  # failed tries for each dimension, before a scout is sent
    greed: float = 4  # how fast the guide's contest grows with the success rate
    mixing: float = 0.5  # the range of the share of coordinates that a try moves

    # Swarms.
    generations: float = 12  # for each dimension, that a patient swarm plans for
    homing: bool = True  # whether later swarms may seek their scale, and be brief
    narrowing: float = 0.25  # of each later swarm's radius
    outdone: float = 30  # a swarm gives up this many of its spreads behind the best
    straying: float = 1.5  # share of the ranks lost for a half width off the chart
    most_full_dim: int = 100  # above it, a swarm learns only a few directions
    rank: int = 12  # that many

    def at(self, dim: int) -> "Design":
        """In few dimensions a swarm is cheap, so many quick ones beat a few patient ones."""
        if dim >= 10 or not self.homing:
            return self
        less = self._replace(
            together=self.together / 1.5, alone=self.alone / 3, limit=self.limit / 3
        )
        return less._replace(patient=0, brief=120, generations=1e5, narrowing=0.6)


# Noise hides a narrow swarm's gains. A wide and patient one averages it away.
UNDER_NOISE = Design(homing=False, first=0.1, alone=0.2, together=0.03, generations=6)
