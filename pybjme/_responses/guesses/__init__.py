"""The rules of thumb about a table's columns, codes and rows. The reader calls only these.

These may decide something. What they decide about items or ids is noted or warned of, and an
option overrules it.

- `screen_columns` leaves out the columns that seem to be no items, unless `items=` is given.
- `believe_labels` reads an answer as missing if its label says "no answer".
- `label_respondents` chooses the column of ids, unless `respondent=` is given.
- `without_thousands_marks` says whether "1,250" is 1250 in a column of weights or a covariate.
- `common_answers` and `likely_options` find a multiple-choice item's options, unless `categories=`
  declares them. They decide no score, but only the chance of a blind guess and what is listed.
- `far_missing_codes` finds the likely missing codes in such a column. A code that `missing=`
  declares for all columns applies to weights, clusters and strata only if it is one of these.
  In a covariate they are only warned of.

These may have the data refused, and change nothing.

- `possible_items` finds the columns that a bank lacks, and that are not plainly something else.
- `check_strays` refuses codes far off an item's scale, and warns of those just off it. In an item
  with a key it also sets them apart from the options.

These only warn, or word a refusal that was made elsewhere.

- `check_zero_rows` and `check_previews` warn of rows that are probably no respondents.
- `odd_group_codes` and `about_spellings` find groups or levels that are probably mistakes.
- `explain_refusal`, `long_hint` and `transposed_hint` name a layout other than the wide one.
"""

from pybjme._responses.guesses.background_codes import far_missing_codes, odd_group_codes
from pybjme._responses.guesses.beside_items import possible_items
from pybjme._responses.guesses.choice_options import common_answers, likely_options
from pybjme._responses.guesses.ids import label_respondents
from pybjme._responses.guesses.layouts import explain_refusal, long_hint, transposed_hint
from pybjme._responses.guesses.no_answer import believe_labels
from pybjme._responses.guesses.odd_rows import check_previews, check_zero_rows
from pybjme._responses.guesses.screening import screen_columns
from pybjme._responses.guesses.spellings import about_spellings
from pybjme._responses.guesses.strays import check_strays
from pybjme._responses.guesses.thousands import without_thousands_marks

__all__ = [
    "about_spellings",
    "believe_labels",
    "check_previews",
    "check_strays",
    "check_zero_rows",
    "common_answers",
    "explain_refusal",
    "far_missing_codes",
    "label_respondents",
    "likely_options",
    "long_hint",
    "odd_group_codes",
    "possible_items",
    "screen_columns",
    "transposed_hint",
    "without_thousands_marks",
]
