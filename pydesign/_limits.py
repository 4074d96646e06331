"""The sizes past which work is refused or approximated, and the blocks that it is cut into.

The limits are set for a machine with 4 GB. docs/limits.md states them, and a test holds it to that.
"""

# ----- blocks, in numbers of 8 bytes

_BUDGET = 2**26  # bytes in the largest working array; a few of these are alive at once
TABLE_CELLS = _BUDGET // 8  # a table of totals is dense up to this size
BLOCK_CELLS = TABLE_CELLS // 4  # one block of a loop over replicates, estimates or rows
CACHED_CELLS = TABLE_CELLS // 32  # a block that is passed over often, and should stay in the cache
CACHED_ROWS = CACHED_CELLS // 16  # rows of several arrays that are read side by side

# ----- schemes

MOST_JOINT_UNITS = 10_000  # in the matrix that `joint_probabilities` returns
MOST_BREWER_DRAWS = 50_000  # in a stratum
MOST_CUBE_COLUMNS = 50
MOST_CUBE_WORK = 2_000_000_000  # units × columns²
MOST_SPREAD_UNITS = 2_000_000
MOST_OPTIMAL_PAIRS = 200_000
MOST_POST_CLUSTERS = 50_000_000  # in the population
MOST_PHASE_UNITS = 5_000  # where the variance goes pair by pair
MOST_SAVED_PAIRS = 50_000_000
MOST_INTEGRATED_UNITS = 300_000  # for draw-by-draw probabilities with n > 2
MOST_REVISED_UNITS = 30_000  # for Yates and Grundy's revised sizes with n > 2
MOST_ROOT_UNITS = 5_000  # in a stratum of matched samples, whose variance goes pair by pair

# ----- estimates and tests

MOST_ESTIMATES = 5_000_000  # in one call
MOST_MARGIN_ROWS = 50_000_000  # rows × the margins that each lies in
MOST_POINTS = 100_000_000  # rows × quantiles, or × points of a distribution function
MOST_VCOV_ESTIMATES = 10_000
MOST_TEST_CELLS = 2_500
MOST_TEST_COVARIANCES = 50_000_000  # domains × cells²
MOST_RANKED_GROUPS = 1_000
LARGEST_VALUE = 1e100  # so that its square is finite

# ----- models

MOST_RESPONSE_CATEGORIES = 100
MOST_MARGIN_VALUES = 1_000
MOST_CURVE_CELLS = 50_000_000  # units × times, held at once
MOST_CURVE_WORK = 2_000_000_000  # units × times, where there is no single pass
MOST_MODEL_COLUMNS = 5_000  # of a model matrix, and so the terms of a formula
MOST_MODEL_CELLS = 250_000_000  # rows × columns
MOST_LIKELIHOOD_COLUMNS = 2_000  # coefficients of an ordinal, multinomial or Cox model
MOST_CATEGORICAL_CELLS = 100_000_000  # rows × coefficients, ordinal or multinomial
MOST_PATTERN_CELLS = 25_000_000  # on Dask: a model's distinct rows × (20 + its replicates)
MOST_COX_CELLS = 50_000_000  # its sums at risk and its scores are as large as the matrix

# ----- weighting and replicates

MOST_TOTALS = 2_000  # in each domain
MOST_TOTAL_PRODUCTS = 40_000_000  # domains × totals²
MOST_REPLICATE_WEIGHTS = 250_000_000
MOST_GENERALIZED_UNITS = 5_000  # in a stratum whose variance goes pair by pair
MOST_WEIGHTING_MODEL_CELLS = 100_000_000  # rows × columns, in a response model or a phase
MOST_IMPUTED_CATEGORIES = 100  # in a column
MOST_IMPUTED_ROWS = 25_000_000  # rows × imputations

# ----- judging and planning

MOST_EXACTLY_PAIRED = 20_000  # past this, Hájek's approximation is used
MOST_GAIN_CELLS = 500_000_000  # estimates × first-stage units
MOST_TAKES = 20_000
MOST_PLAN_CELLS = 200_000_000  # takes × clusters
MOST_FRAME_PAIRS = 100_000_000  # past this, `compare` simulates
MOST_SIMULATED_RUNS = 100_000_000
MOST_COMPARED_ROWS = 5_000_000  # designs × domains
MOST_OPTIMAL_STRATA = 50

# ----- tables and plots

MOST_PLOTTED_ROWS = 150
MOST_PLOTTED_GROUPS = 28
MOST_BINS = 2_000
MOST_COLUMN_GROUPS = 500
MOST_DESCRIBED_CATEGORIES = 200
MOST_DESCRIBED_GROUPS = 50
MOST_REPORTED_ROWS = 10_000
