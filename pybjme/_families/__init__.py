"""The kinds of item. Each is one file that follows `protocol.Family`."""

from pybjme._families.graded import Graded
from pybjme._families.guessing import Guessing
from pybjme._families.partial_credit import PartialCredit
from pybjme._families.protocol import Family

# By the name that `item_type` takes.
FAMILIES: dict[str, Family] = {"graded": Graded(), "gpcm": PartialCredit(), "3pl": Guessing()}
