"""The numbers on which the adaptation and the tuning decide, each with its reason.

None can bias an estimate: what they choose is frozen before any pair runs. Sizes of blocks and the
constants of an optimiser stay beside their code.
"""

from typing import NamedTuple


class Thresholds(NamedTuple):
    """Changing one changes a seed's results."""

    # What a model is taken to be

    #: A user who allows no more draws than this in a call is saying that each takes long.
    costly_batch: int = 16
    #: With a smaller allowance, no call is spent on what is merely prudent.
    few_calls: int = 150_000
    #: Past this, a scan, tempering and many starts all cost more than they find, and a fit to
    #: points alone is too rough to judge a fit to scores.
    few_dimensions: int = 20
    #: A joint prior's gradient costs 2d calls by differences. HMC pays for that up to here, and
    #: a fit to the prior needs it from here on.
    differenced_dimensions: int = 12

    # The budget

    #: For fitting the reference. Algorithm 1 and the pilot take about as much again.
    budget_share: float = 0.2
    #: Of that allowance, what a warm-up may take: runs with a poor kernel would waste the rest.
    warm_up_share: float = 1.4
    #: Of that allowance, what a search may take while it finds new modes.
    search_share: float = 2.0
    #: Of a pair with long runs, for the sweeps that give their starts.
    bridge_share: float = 0.15
    #: Seconds. A round trip to another worker would outlast shorter work.
    worth_spreading: float = 0.02
    #: Calls a second past which real ones teach more in the time of a surrogate's fit. On an ODE
    #: at 3,500 to 33,000, they gave about five times the effective draws.
    surrogate_rate: int = 3000

    # The effective share of a reference's draws

    #: Below this, the draws say little about the posterior.
    poor: float = 0.05
    #: Above this, weighted draws serve for fitting.
    fair: float = 0.15
    #: Above this, a perfect fit would add so little that it is seldom worth a round.
    good: float = 0.7
    #: What a normal posterior gives, whose tails need no looking into.
    as_good_as_normal: float = 0.93

    # Weights, over their mean

    #: Up to this, no weight can rule the variance of thousands. Past it, q is underdispersed.
    tame: float = 10.0
    #: The log of a weight that is as large as a whole sweep's.
    out_of_reach: float = 8.0

    # Shares of the posterior

    #: Less than this, if undercovered, is below any run's standard error.
    negligible_mass: float = 3e-5
    #: The fitted path loses the prior's atoms outright, so they may hold only this.
    atom_mass: float = 1e-9
    #: What may lie in and beside a place where the fit breaks down.
    neck_mass: float = 0.005
    #: What q gives to each defence that bounds the weights where the fit is wrong: Student's tails,
    #: equal weights for the modes, unseen discrete values, and broad laws.
    defensive_share: float = 0.05

    # Gains in mean log density

    #: A warp must buy a per cent of the effective draws.
    warp_gain: float = 0.01
    #: A component costs time at every draw, so it must earn more.
    component_gain: float = 0.06

    # The sd of log Z, and its level

    #: Up to this, intervals cover 95%.
    healthy_spread: float = 0.7
    #: Up to this, even pairs of two sweeps cover well. Growth aims at it, for a pilot is noisy.
    aimed_spread: float = 0.45
    #: Past this, the meeting time has so heavy a tail that the correction does more harm than good.
    #: So great an error in a surrogate would spoil the weights too.
    hopeless_spread: float = 1.0
    #: Standard errors by which a finer schedule may exceed it: by chance, once in 4,000.
    disagreement: float = 3.5
    #: Algorithm 1's own is rough, but seldom too high by this much.
    rough_evidence: float = 2.0

    # Pilot pairs

    #: Chains that are apart for longer would make pairs too long to be of use.
    pilot_steps: int = 2000
    #: It covers the error in a variance from 24 pairs, 19 times in 20.
    variance_margin: float = 1.75


THRESHOLDS = Thresholds()
