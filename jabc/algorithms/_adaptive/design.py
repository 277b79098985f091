"""AdaptiveABC's tuning constants, in the order of its stages.

They are gathered in one tuple so that a whole set can be exchanged: for another dimension, for a
noisy objective, or by the ablations in experiments/adaptive.
"""

from typing import NamedTuple

from jax import Array

MOST_DEFAULT_BEES = 20


class Design(NamedTuple):
    """The constants as they are at D = 10. `at` adjusts them to another dimension.

    Lengths of time are in evaluations unless they say otherwise. Distances are in half widths of
    the box. A *round* is one pass through the stages, and a *generation* is the steps over which a
    swarm learns as much as CMA-ES does in one. A swarm's *patience* is that number of steps: a
    patient swarm acts as a larger population. A *homing* swarm halves its radius at each step,
    until it improves on the best point.
    """

    # Rounds.
    round_per_dim: float = 10_000  # a larger budget is spent in several rounds
    round_growth: float = 0.5  # a later round may take this share of all that is spent so far

    # Stage 1: the first swarm.
    first_swarm_share: float = 0.3  # of the round, at most; 0 leaves the stage out
    # The first swarm may still take this many evaluations for each dimension, and proportionally
    # more above `first_swarm_floor_dim`. Foragers could not catch up with it in a shorter time.
    first_swarm_floor_per_dim: float = 1500.0
    first_swarm_floor_dim: int = 30
    # The first swarm ends by this time, or at a brief swarm's limit if that is later.
    first_swarm_cap_per_dim: float = 600.0
    # A first swarm with more than its share ends once its bees agree in this share of the digits.
    collapse_digits: float = 0.5
    slow_steps_per_dim: float = 35  # a first swarm that takes more steps counts as slow

    # Stage 2: foraging alone.
    alone_share: float = 0.33  # of what is left, after `together_share` is set aside
    # A clear gain prolongs the stage by this share, which is counted like `alone_share`.
    alone_extension: float = 0.13
    most_alone_share: float = 0.45  # the most of what was left that extensions can add up to
    # A gain is clear if it exceeds this times the gap between the sources' mean and least values.
    clear_gain: float = 1e-3
    failures_per_dim: float = 20  # at one source, before a scout replaces it

    # Stage 3: foraging together.
    together_share: float = 0.12  # of what is left, after a quick first swarm
    together_share_if_slow: float = 0.9  # of what is left, after a slow first swarm
    most_sources_per_dim: int = 24  # in each half of the field
    most_field_numbers: int = 2**17  # the most floats in each half, to keep memory linear in D
    tries_per_source: float = 300  # the stage starts with as many sources as this allows
    # A short stage still starts with this many sources for each dimension, provided that each can
    # have `least_tries_per_source`.
    least_sources_per_dim: float = 0
    least_tries_per_source: float = 130
    # The weight of a difference is least_step + step_range·tanh(step_slope·success), plus noise.
    least_step: float = 0.48
    step_range: float = 0.25
    step_slope: float = 5
    step_jitter: float = 0.1  # the width of that uniform noise
    first_success: float = 0.5  # the success rate that is assumed at the start
    first_crossover: float = 1  # the share of the coordinates that a try moves, at the start
    crossover_jitter: float = 0.5  # the width of the uniform noise on that share
    crossover_memory: float = 10  # crossover adapts this many times slower than the success rate
    # The guide is the best of least_guide_entrants·exp(guide_greed·success) random sources.
    least_guide_entrants: float = 2
    guide_greed: float = 4
    most_guide_entrants: int = 8
    plus_entrants: int = 3  # a difference points toward the best of this many sources
    rival_entrants: int = 2  # a find may replace the worst of this many

    # Stage 4: hopping. Brief swarms restart along the line through the last two minima.
    brief_swarm_per_dim_squared: float = 150  # the longest flight of a swarm that is not patient
    # Hopping ends when no more than the sum of these two is left for the last swarms.
    reserve_per_dim_squared: float = 600
    reserve_share: float = 0.1  # of the evaluations up to the round's end
    hop_onward: float = 1.5  # times the way from the former best point to a better landing
    hop_back: float = 0.5  # times the way to a worse landing, in the opposite direction
    least_hop: float = 3e-3  # a shorter hop means that the swarm landed on the best point again
    hop_radius: float = 0.15  # times the hop's length
    # With no hop to make, this is the chance of starting at a random point and not at the best.
    scout_chance: float = 0.7
    restart_radius: float = 0.4  # times `wide_radius`, for such a start at the best point

    # Stage 5: the last swarms.
    homing: bool = True  # whether swarms after the first may home, and hop
    homing_radius: float = 0.01  # the first radius that a homing swarm tries
    narrowing: float = 0.25  # each patient swarm's radius, over that of the one before
    generations_per_dim: float = 17  # the generations that a patient swarm plans for
    # A swarm's patience is at most this times what the rest of the round can afford.
    patience_slack: float = 2.5

    # Every swarm.
    wide_radius: float = 0.6  # of the first swarm, a scouting one, and the widest patient one
    # A bee loses this share of the ranks for each unit that it flies beyond the box's edges.
    straying_cost: float = 1.5
    flat_epsilons: float = 4  # values within this many rounding errors count as equal
    # A swarm is stuck after stuck_generations + stuck_generations_per_dim·D/bees generations
    # without a gain.
    stuck_generations: float = 100
    stuck_generations_per_dim: float = 150
    # A swarm gives up when it is behind the best value by this many times the spread of its values.
    give_up_spreads: float = 30
    give_up_generations: float = 10  # no swarm gives up before it is this old

    # A swarm's learning, where it departs from CMA-ES. `swarm.rates` has the formulas.
    rank_mu_speed: float = 2.4  # CMA-ES has about 2
    diagonal_lag_per_mass: float = 4
    diagonal_lag_per_dim: float = 2  # for a swarm that also learns a full matrix
    lone_diagonal_lag_per_dim: float = 0.8  # for a swarm that does not
    most_log_growth: float = 0.5  # of the swarm's size, in one step
    most_full_dim: int = 100  # above it, a swarm learns a few directions in place of the matrix
    directions: int = 12  # how many: one for the trend of its moves, and the rest for axes
    direction_pace: float = 4  # a generation replaces this / D of the trend
    axis_gain: float = 0.15  # a generation adds the trend to the axes with the weight this / D
    axis_fading: float = 0.45  # a generation forgets this / D of the axes' variance

    # A swarm's prices on constraints.
    first_price: float = 0.3  # the mean excess first costs this share of the spread of the values
    price_curvature: float = 0.5  # the cost's quadratic part over its linear, at the mean excess
    # A price rises if even the least excess among the bees is above this share of the mean excess.
    well_outside: float = 0.2
    price_relief: float = 0.3  # how fast a price falls, against how fast it rises

    # Categorical parameters. See choices.py.
    least_redrawing: float = 0.2  # the least share of a swarm's bees that redraw a choice
    most_redrawing: float = 0.4  # the largest share, unless every coordinate is a choice
    further_redraws: float = 0.3  # the mean number of other choices that such a bee changes too
    redraw_rounds: float = 3  # a swarm goes on until it has tried every option this often in vain

    # Settling, in a solve with `tol`.
    # The swarms that repeat stage 1 start narrow. Wide ones would all slide into one broad basin.
    confirming_radius: float = 0.01
    agreeing_landings: float = 4  # the number of landings on one value that confirm it
    # After this many worse landings the problem counts as rugged. Stage 1 is then not repeated, and
    # each worse landing calls for one more that agrees.
    most_dissent: float = 3
    same_place: float = 0.01  # a landing any further from the best point counts for less
    narrow_swarm: float = 1e-3  # unless its swarm is no wider than this
    far_landing_weight: float = 1 / 3  # the weight of such a landing
    scan_per_dim: float = 64  # the points on each coordinate that scouts try before the end
    # A swarm has landed when its values spread over this many tolerances.
    known_landing_spread: float = 10  # if it has the same value as the last landing
    new_landing_spread: float = 1e-6  # if its value is new, so that the answer is precise
    lost_landing_spread: float = 1e-5  # or over this share of the gap to the best value

    # Wide steps, which have no stages. See the folder `wide`.
    least_wide_bees: int = 100
    least_wide_bees_per_dim: int = 6  # so that a swarm has a few samples for each axis
    forager_share: float = 1 / 8
    # One swarm has enough with this many bees for each term of its quadratic, and the spare ones.
    bees_per_term: float = 2.6
    spare_bees: int = 32
    # The swarms start in this order, again and again. A row says whether the swarm starts at the
    # best point or else anywhere, its radius, and its patience.
    launches: tuple[tuple[bool, float, float], ...] = (
        (False, 0.6, 1),
        (False, 0.6, 2),
        (True, 0.05, 1),
        (False, 0.05, 1),
        (False, 0.6, 4),
        (True, 0.15, 2),
    )
    model_trust: float = 2  # the weight of the quadratic, in units of its misfit
    wide_rank_rate: float = 2  # times a narrow swarm's rank-μ rate
    least_misfit: float = 1e-5  # as a share of the range of the swarm's values
    most_widening: float = 1.5  # of its variance along an axis
    longest_step: float = 3  # of its centre, in radii of the swarm
    # A swarm keeps its size after a step of eager_step / patience² standard deviations, plus
    # `chance_steps` times the step that random ranks would give.
    eager_step: float = 1.7
    chance_steps: float = 0.6
    size_rate: float = 0.45
    wide_straying_cost: float = 0.4  # for each unit beyond the edges, in ranges of the values
    wide_price_rate: float = 0.2  # a step multiplies a constraint's price by at most exp of this
    wide_stuck_generations: float = 30  # in place of `stuck_generations`

    # Other dimensions.
    middling_dim: int = 10  # below it, `_in_few_dims` applies
    high_dim: int = 20  # from here on, foragers have their larger share after any first swarm
    high_dim_least_step: float = 0.4
    high_dim_least_sources_per_dim: float = 11  # as at the default budget; fewer converge too soon

    def at(self, dim: int) -> "Design":
        """The constants for this dimension.

        Patient swarms pay off only in middling dimensions. In few, a swarm is so cheap that many
        brief ones do better. In many, a patient one needs more than the budget has, so the
        foragers get its share.
        """
        if dim < self.middling_dim and self.homing:
            return self._in_few_dims()
        high = min(max(dim - self.middling_dim, 0) / (self.high_dim - self.middling_dim), 1)
        extra_share = high * (self.together_share_if_slow - self.together_share)
        return self._replace(
            together_share=self.together_share + extra_share,
            least_sources_per_dim=high * self.high_dim_least_sources_per_dim,
            least_step=(1 - high) * self.least_step + high * self.high_dim_least_step,
        )

    def _in_few_dims(self) -> "Design":
        """The constants for few dimensions: foragers get less, and hopping nearly all the rest."""
        together_share = self.together_share_if_slow / 3
        return self._replace(
            alone_share=self.alone_share / 2.2,
            failures_per_dim=self.failures_per_dim / 4,
            together_share=together_share,
            together_share_if_slow=together_share,
            brief_swarm_per_dim_squared=120,
            confirming_radius=0.2,  # a narrow swarm would spend much of its flight growing
            reserve_per_dim_squared=0,
            generations_per_dim=1e5,  # too many to afford, so that no swarm is patient
        )

    def for_width(self, bees: int) -> "Design":
        """The constants for this many bees.

        A swarm needs many steps however wide it is. So its limits, which count evaluations, grow
        with the width, and leave it the steps that it would have by default.
        """
        if (width := bees / MOST_DEFAULT_BEES) <= 1:
            return self
        return self._replace(
            round_per_dim=width * self.round_per_dim,
            first_swarm_floor_per_dim=width * self.first_swarm_floor_per_dim,
            first_swarm_cap_per_dim=width * self.first_swarm_cap_per_dim,
            brief_swarm_per_dim_squared=width * self.brief_swarm_per_dim_squared,
            reserve_per_dim_squared=width * self.reserve_per_dim_squared,
        )

    def is_wide(self, dim: int, bees: int) -> bool:
        """Whether a step is wide enough to fit a quadratic, and its matrix is affordable."""
        least = max(self.least_wide_bees, self.least_wide_bees_per_dim * dim)
        return bees >= least and dim <= self.most_full_dim

    def affordable_patience(self, evaluations: Array, dim: int, count: int) -> Array:
        """The steps to a generation, if the planned generations are to fit in `evaluations`."""
        return evaluations / (self.generations_per_dim * dim * count)


# The constants for a noisy objective. Noise hides a narrow swarm's gains, while a wide and patient
# swarm averages it away.
UNDER_NOISE = Design(
    homing=False,
    first_swarm_share=0.1,
    slow_steps_per_dim=1e9,  # no first swarm counts as slow
    alone_share=0.2,
    together_share=0.3,
    together_share_if_slow=0.6,
    generations_per_dim=6,
    launches=((False, 0.6, 4), (True, 0.2, 16)),
    chance_steps=1.3,
)
# The constants for `noisy="shared"`, where all the points of a step are evaluated with one key.
UNDER_SHARED_NOISE = UNDER_NOISE._replace(
    # A bee's overshoot is summed over its coordinates. With hundreds of them, the usual cost
    # outweighs the little that one key says about the ranks.
    straying_cost=0.05,
    # Each key has a different optimum. A first swarm that chases them never converges, so it must
    # make way sooner.
    first_swarm_floor_per_dim=600,
)
