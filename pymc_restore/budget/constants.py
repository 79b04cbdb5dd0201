"""Every number that steers tuning.

Work is in the units of `Target.cost`, about nanoseconds. An `Allowance` is work to spend, on no
fewer and no more than so many items.
"""

from typing import NamedTuple


class Allowance(NamedTuple):
    """Work to spend, on no fewer and no more than so many items."""

    work: float
    fewest: float
    most: float = 1e18

    def buys(self, price: float) -> int:
        """Return how many items to take, given the work of one."""
        return int(min(max(self.work / price, self.fewest), self.most))


# Sizes.
MOST_UNKNOWNS = 50_000  # 4 x 1000 draws of them are 1.6 GB
MOST_WITHOUT_GRADIENT = 2000
MOST_VALUES = 4_000_000  # in any one array of states
FEWEST_CALLS = 200  # that any plan can be made with
USUAL_CALLS = 1300  # of tuning in Python, for each unknown
CLOSING_CALLS = 8  # kept for a plan's fingerprint
MU_PROBES = 6  # draws of mu in that fingerprint
SMALL = 12  # reals; up to here, finite differences and fits to draws serve as well as gradients

# The bounds of a default run, in calls. A goal for the ESS or the evidence multiplies them.
TUNING = Allowance(2.4e10, 200_000)
SAMPLING = Allowance(2.6e10, 300_000)
LEAPFROG_WORK = 5.0  # for each coordinate: what a call of plain NUTS costs besides the density
FREE_SAMPLING = Allowance(2.5e9, 10_000)  # spent on independent draws, needed or not
PATIENCE = 12.0  # times those draws' calls, as mu's fit goes from perfect to poor
GOAL_EFFORT = 30.0
COMPILING_WORK, USUAL_NODES = 3e9, 20  # of a gradient, for a density of so many operations
GRADIENT_WORTH = 2.5e9  # beyond any saving, since a random walk can miss a narrow region

# What 4 x 1000 draws should be worth, and what they may be worth where that is dear.
WANTED_ESS, WANTED_TOURS = 1500, 250
FEWEST_ESS, FEWEST_TOURS = 750, 160
# With fewer, the calls are better spent on local moves: if those mix, and if they do not.
USELESS_TOURS = {True: 110, False: 40}

# SMC, from the prior and from mu.
FIRST_SMC = Allowance(4e8, 1000)
SMC_EFFORT = 0.15, 0.5  # shares of that work: the optimiser serves few unknowns well
PYTHON_SMC_CALLS = 100  # for each unknown
ISLANDS = 32
SMC_STAGES = 20
SPACING = 0.8  # between stages and between rungs, in sds of the log weight: about 0.3 rejections
SMC_DEPTH = 3  # doublings of a trajectory
FEASIBLE_STARTS = Allowance(5e8, 3000, 100_000)  # draws, while none has positive density
FEASIBLE_WANTED, FEASIBLE_PATIENCE = 40, 10  # draws that have; and times that many tries for them
SYMMETRY_GUESSES = Allowance(2e7, 40, 800)

# The search for local maxima. It spends `SEARCH_WORK` for each that it knows.
SEARCH_WORK = 3e8
PLACES_SEARCHED = 8.0  # by that work: widths of a maximum in the prior's width
FEWEST_RUNS = Allowance(1.5e9, 8, 32)  # of the optimiser
TURN_RUNS = Allowance(1e8, 2, 12)  # for each variable and move
PRIOR_SCREEN = Allowance(1e7, 300, 3000)  # draws
SCAN_POINTS = Allowance(1.5e8, 96, 8192)  # for each variable
FINE_SCAN_POINTS = Allowance(4e8, 192, 65_536)  # for one that the data seem to say nothing of
SCAN_RESOLUTION = 20.0  # points for each width of a maximum in the prior's width
TURNED_MAXIMA = Allowance(4e9, 2, 6)
SECOND_SEARCH = 0.2  # a share of the work, to search again once latents are whitened
ALTERNATIVES = 12  # terms of mixtures that are tried alone
MOST_SEARCH = Allowance(5e9, 500_000, 4e6)  # calls
SEEN_ENOUGH, SELDOM = 3, 0.005  # runs that reached a maximum: their number, and their share
RELEVANT = 8.0  # log mass below the heaviest
NEGLIGIBLE = 18.0  # the same, allowing for how wrong an approximation can be
CROWD, MOST_MAXIMA = 40, 300  # relevant maxima: seen, and estimated to exist
MOST_LANDMARKS = CROWD  # maxima that screening knows; any others would pass for new ones
RUN_OVERHEAD = 4e5
UNSEEN_MASS = 0.05  # in maxima that were reached just once, above which a run is flagged

# Accounting for the maxima.
LIGHT = 1e-3  # a share of the mass that mu may lack
MOST_DOUBTED = 3  # maxima that seem light, and are measured in case they are not
MENDING_DRAWS = Allowance(1e8, 20, 80)  # of each chain

# A warm start's first round has this share of the usual work. It may end with tours twice as dear.
WARM_ROUND, WARM_SLACK = 0.25, 2.0
WARM_DRAWS = Allowance(2e8, 400, 4000)  # of an earlier fit
WARM_FITS, WARM_WORTH = 3, 30  # passes over those, and the calls that each one stands for

# Rounds.
CHAINS, MOST_CHAINS = 8, 64
FIRST_CHAINS = Allowance(4e5, CHAINS // 2)  # from particles, beside marginal maxima
FIRST_ROUND = Allowance(1e7, 400, 4000)
MOVES_OF_A_CHAIN = 20  # at least, in a round
DRIFT = 1.5  # of the log density within a round, in its sds, while chains are still warming up
MOST_DRAWS = 8000
TELLING_TOURS = 20  # effective ones, beyond the first of each chain
ROUND_OVERHEAD = 6e7
RISK_WORK = 8e9  # worth spending to make an inefficient mu safe from pockets

# Fitting mu.
HELD_OUT = 0.25
PRICE_OF_MISFIT = 2.5  # the log cost of a tour rises by this times log(1 + divergence)
LARGE_DIVERGENCE = 8.0  # beyond it a better fit still saves much, as it also shapes local moves
BRIDGEABLE = 150.0  # the greatest divergence that a bridge could make up for
STALLED = 0.2  # a fall in log cost that is no progress
GOOD_FIT = 0.04  # a divergence
FAIR_EFFICIENCY, GOOD_EFFICIENCY = 0.2, 0.5
POCKET = 3.0  # log(p / mu) over its mean
OUTLYING = 6.0  # times the depth of a pocket: log(p / mu) that no refit should try to cover
POCKET_DISCOUNT = 0.25
RESIDUAL_SHARE = 0.15  # of the pool, at which new components are aimed
MOST_NEW_COMPONENTS = 4
LEAST_MASS = 1e-5
EVEN_SHARE = 0.01  # of mu's weight, in case a light component is underrated
MOST_GRADIENTS = 1500
SHARPENING_STATES = 400  # whose values correct a fit to draws
HESSIANS, MOST_CURVED = 8, 1500  # whose mean a fit takes, and the most reals for that

# The latents' sites, fitted at pairs of states.
UNSERVED = 25.0  # a mode's sum of squared whitened latents, beyond twice their number
FIRST_SITE_PAIRS, SITE_PASSES = 3, 25
SITE_PAIRS = Allowance(2e8, 24, 48)
LEAST_GAIN = 0.7  # a fall in log cost that is worth compiling a map for
DEAR_MAP = 4.0  # times the cost of the density, or of a rougher map
MAP_GRADIENT = 1.5  # a map's gradient takes three times its value's work, and a density's twice
KEPT_MAP = 0.7  # the share of a map's work that moves in blocks save
LATENT_MISFIT = 0.15  # a divergence, below which whitened latents are left a standard normal

# Kernel and rates. Shares are of local calls to those that regenerate.
LEAST_LOCAL_SHARE, MOST_LOCAL_SHARE = 0.06, 1.5
TOP_SHARE = 0.4
SLOW_SHARE = 0.15  # of the posterior, in which local moves are more frequent
DIVERGENT = 0.004  # a share of the moves, above which steps are shortened
FLOOR_MOVES = 20  # of each chain, to tune the floor's step
RUNG_DEPTH = 4
RUNG_PARTICLES, MOST_RUNGS = 48, 80
RUNG_INEFFICIENCY = 1.5  # of real moves, against ones that forget their start at once
TAILS_PER_MISFIT, MOST_TAILS = 4.0, 0.33  # shares of mu: for a unit of divergence, and in all
BRIDGE_TAILS = 0.01  # a bridge reaches the tails by itself, and heavy ones only lengthen it
