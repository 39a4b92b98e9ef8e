"""The largest problem that pybjme accepts."""

MAX_CATEGORIES = 101  # a 0-100 slider; codes are stored in one signed byte
MAX_FACTORS = 100
MAX_ITEMS = 20_000

# Beyond this they are neither saved nor reported: J × J of them take minutes, and hundreds of MB.
MOST_ITEMS_FOR_POLYCHORICS = 2000
