"""The largest problems and files that pybjme accepts, and up to what size it works unasked."""

MAX_CATEGORIES = 101  # a 0-100 slider; codes are stored in one signed byte
MAX_FACTORS = 100
MAX_FACETS = 100
MAX_GROUPS = 500
MAX_WAVES = 12
MAX_WAVE_FACTORS = 48  # the traits times the waves
MAX_TERMS = 100  # of the covariates
MOST_PARAMETERS_WITH_GROUPS = 12_000  # for standard errors, which invert a matrix of that size
MOST_PARAMETERS_TO_WRITE = 1000  # for `vcov` as a CSV file or an R matrix, which has their square
MAX_ITEMS = 20_000

# With more items the polychoric correlations are neither saved nor reported, as those of all pairs
# take minutes, and hundreds of MB.
MOST_ITEMS_FOR_POLYCHORICS = 2000

MAX_COLUMNS = 2 * MAX_ITEMS  # of a text file, which is parsed whole whichever items are chosen

MAX_UNPACKED_BYTES = 2_000_000_000
# Answers shrink 3 to 50 times when compressed, and one repeated byte 1,000 times or more.
MAX_UNPACKED_RATIO = 250
ALWAYS_UNPACKED_BYTES = 32_000_000

# A saved fit is not compressed, but may have been zipped again. Its numbers shrink a few times.
MAX_SAVED_RATIO = 20
MAX_SAVED_STAGES = 4


def most_unpacked_bytes(packed_bytes: int) -> int:
    """The most bytes to which a compressed file of this size may unpack.

    That is a multiple of its size, kept between a size that is always allowed and a hard limit.
    """
    return min(MAX_UNPACKED_BYTES, max(ALWAYS_UNPACKED_BYTES, MAX_UNPACKED_RATIO * packed_bytes))


# Model fit is saved and reported unasked for up to this many cells, observed or not. C2 and local
# dependence grow with the square of the items, and have a limit of their own.
MOST_CELLS_TO_ASSESS = 30_000_000
MOST_ITEMS_TO_ASSESS = 500
# The invariance models are fitted unasked up to this many item parameters in all groups.
MOST_PARAMETERS_TO_COMPARE = 5000
MOST_INSTANCES_TO_COMPARE = 100  # the same over waves, in items times waves
