"""The constants of `auto`. A row is one point on one block of seeds, in one case.

They are read as `tuning.NAME`, so that a benchmark can replace one. Change none without a paired comparison.
"""

# The first design has this many points and one more for each variable, up to the second number.
LEAST_DESIGN, MOST_DESIGN = 4, 40
# A space with no more points than this is tried whole.
SMALL = 32
# The share of the budget, at its end, that goes to the best region.
LAST_STRETCH = 0.3

# One point is out for so many rows, within the least and the most. Until NARROW_ROWS it is at most the usual.
ROWS_PER_FLIGHT, NARROW_ROWS = 7, 130
LEAST_PARALLELISM, USUAL_PARALLELISM, MOST_PARALLELISM = 4, 16, 256
# A batch has one point for so many rows, or for so many points that are out, up to the largest.
ROWS_PER_PICK, FLYING_PER_PICK, LARGEST_BATCH = 200, 6, 32

# The factor on the surrogates' uncertainty, and that of the last stretch.
BETA, LAST_BETA = 1.5, 1.0
# The factor with which no point may gain any more, if a search is to end as exhausted.
SETTLED = 2.0
# The joint draws of the acquisition, the rays of each for a hypervolume, and the draws that rank the leaders.
DRAWS, RAYS, RANKING_DRAWS = 48, 32, 200
# The draws nearest to a limit that set the width of the ramp across it.
RAMP_DRAWS = 3
# How many times as much a point must promise if it has run already.
REPEAT_COST = 4.0

# The mutations in a generation of candidates, the generations, and the best candidates that are parents.
GENERATION, GENERATIONS, PARENTS = 88, 5, 3
# The shortest move, as a share of the region, and the most variables that are tried one at a time.
LEAST_MOVE, MOST_SWEPT = 0.003, 200

# A variable with this many values counts as continuous. Only such variables call for a trust region.
FINE = 50
# The rows for each variable in a trust region: without noise, with it, and in a fit. It begins at FOCUS times as many.
LOCAL_ROWS, LOCAL_NOISY_ROWS, LOCAL_FIT_ROWS, FOCUS = 8, 6, 4, 1.2
# Its axes are scaled by this power of the curvature.
STRETCH = 0.35
# Without noise: its longest step, in ranges, the multiple of a step that gained, and the factor after one that did not.
MOST_RADIUS, GROWTH, SHRINKAGE = 0.3, 2.0, 0.85
# The curvature is found for at most so many variables, over this share of the region, and the latest has this weight.
MOST_CURVED, SURVEY, CURVATURE_WEIGHT = 20, 0.15, 0.3
# While its gains times the favour are the larger, it makes all choices but one in TURNS. Gains fade by MEMORY a row.
LOCAL_FAVOUR, TURNS, MEMORY = 10.0, 6, 0.9

# The rows that surrogates see for one choice and for a large batch, and those that tune their hyperparameters.
ROWS, MOST_ROWS, MOST_TUNED = 250, 800, 250
# The runs that a warm start takes from the cache.
MOST_PRIOR_ROWS = 5000
# Hyperparameters are fitted again when the rows have grown by one in REFIT_SHARE, within these, or by some batches.
REFIT_SHARE, LEAST_REFIT, MOST_REFIT, BATCHES_PER_FIT = 8, 3, 24, 6
# Without noise, those of a trust region wait for one row, and one more for so many variables.
VARIABLES_PER_WAIT = 6
# A score of more outputs than this is learnt whole. A fit keeps its residuals in at most so many directions.
MOST_OUTPUTS, MOST_DIRECTIONS = 3, 256
# The rows nearest to a limit that set its scale, and the share of that to stay inside a limit met exactly.
NEAREST, CUSHION = 3, 0.05
# High values are cut off no nearer than so many times a limit's scale, an event's jump, or the range of known costs.
FAR, JUMPS, STAKES = 30, 5, 2
# The scale of a noisy output with a limit bends within so many times the distance from its least value to the limit.
MOST_KNEE = 2
# A trend of bottlenecks is tried for at most so many inputs.
MOST_BOTTLENECKS = 40

# A choice has at most so many inputs, of this size.
MOST_CODES, CODE = 24, 0.7
# The bounds of the prior warp of an input, and the most pairs of inputs that get terms of their own.
LEAST_WARP, MOST_WARP, MOST_PAIRS = 0.3, 8, 120
# Lists are also seen as a set of items from this length on, and a single list of counts from the second.
LEAST_ITEMS, LONG_LIST = 3, 20
# Ties are heeded once they are this share of so many latest rows.
COMMON_TIES, RECENT_TIES = 0.12, 30
# A symmetry is trusted once it has foretold so many ties.
LEAST_FORETOLD = 2

# An attempt is stuck if, over so many rows and so many more for each variable, it has gained less than both a share
# of its lead over the first design and a share of its value.
PATIENCE, PATIENCE_PER_VARIABLE, LEAST_GAIN, STEADY = 25, 3, 0.01, 0.04

# The chance of keeping the limits that a leader needs, that a finalist needs, beyond which no safer finalist is
# wanted, and at which a better point stays in the running.
SURE, LIKELY, CERTAIN, HOPEFUL = 0.9, 0.7, 0.995, 0.05
# The leaders that are kept, and how much more often than the safest point a leader may fail.
CONTENDERS, FAILURES = 24, 0.1
# The cases that stand for all in the acquisition, and the share of the runs that completes leaders in every case.
MOST_CASES, COMPLETING = 6, 0.2

# While noise may hide, it is tested for at this interval, at most so often. The first tests take several points.
TEST_INTERVAL, MOST_TESTS, PAIRED_TESTS = 5, 60, 3
# The blocks that stay open to new points, and the latest blocks with failures that a leader must run.
OPEN_BLOCKS, HARSH_BLOCKS = 4, 3
# Blocks double when a row removes less than this share of the doubt, in a mean where the latest has this weight.
LEAST_REDUCTION, LATEST_WEIGHT = 0.1, 0.04
# A block has at most one seed for so many runs made, and at most this many.
RUNS_PER_SEED, LARGEST_BLOCK = 60, 256
# What a run of both a point and the leader costs, in single runs.
PAIR_COST = 1.5

# For a risk: the runs of one observation, the repeats a point, and the standard errors by which a proxy errs safe.
RISK_RUNS, RISK_REPEATS, RISK_CAUTION = 4, 0.4, 0.5
# The shape of a tail comes from so many points with at least so many runs, and needs so many runs in the tail.
TAIL_POINTS, TAIL_RUNS, IN_THE_TAIL = 5, 16, 5
# The runs from which it is judged whether an output comes in lumps.
LEAST_FOR_LUMPS = 16

# The points of the first design that run at every level of fidelity, and the real points in all that do. Until there
# are so many, this share of the budget goes to real runs of the leaders.
DESIGN_PAIRS, MOST_PAIRS_OF_LEVELS, COMPARING = 3, 6, 0.5
# The correlation with the real results below which a level is ignored.
LEAST_AGREEMENT = 0.5
# A ratio of two levels' outputs is a usual one if its logarithm is this near.
USUAL_FACTOR = 0.4
# How many times as much a cheaper run must tell for its cost. The surrogates may know less of its bias than they think.
REAL_FAVOUR = 1.5

# A profile counts as so many variables in the size of the first design. Its shapes there reach this share of the range.
PROFILE_VARIABLES, DESIGN_SHAPE = 12, 0.5
# The knots of its shape at first and at most, and the most factors for its periods.
LEAST_KNOTS, MOST_KNOTS, MOST_FACTORS = 4, 32, 12
# The knots double when the rows reach this many times the square of the number of coefficients.
REFINING = 0.5
# The factors scale a profile's height above a level that is this share of its range below its lower bound.
PROFILE_FLOOR = 0.1
# The series that are learnt, the rows that this needs and can use, and the other variables that they may depend on.
MOST_SERIES, LEAST_SERIES_ROWS, MOST_SERIES_ROWS, MOST_SERIES_VARIABLES = 3, 8, 400, 8
# Their model takes in new rows only when it is fitted again, which is after at most so many.
SERIES_REFIT = 10
# Their model holds for so many usual steps, each at least this share of a range. Earlier elements fade at these rates.
SERIES_REACH, LEAST_SERIES_STEP, SERIES_MEMORIES = 2.0, 0.02, (0.75, 0.97)
# An output follows from them if they leave at most this share of its variance unexplained.
UNEXPLAINED = 0.15
# The standard errors by which a leader must keep the limit of each element, and by which a sum of them errs safe.
ELEMENT_CAUTION, SUM_CAUTION = 1.5, 0.3
# A cautious choice keeps so many times as far away, so that it still does when the model has changed a little.
HEADROOM = 1.9
# In a descent on their model: the mixtures of a step, the steps that mend limits, and the share of a usual excess
# that a step down may cause.
MIXTURES, MENDING_STEPS, SLIGHT_EXCESS = 32, 3, 0.3
# The boldness that such choices take in turn, and in the last stretch. None is a choice by the acquisition.
BOLDNESS, LAST_BOLDNESS = (1.0, 0.0, 1.5, 0.0, None), (1.0, 0.0, 0.5, 0.0, None)
# Without such a model, a limit on a series is learnt in at most so many stretches.
MOST_STRETCHES = 8
