"""The rules of thumb about a file's layout. The readers of text and of sheets call only these.

These decide something that an option overrules, and that the reading's log then states.

- `find_encoding` chooses the encoding, unless `encoding=` is given.
- `find_separator` chooses among the `SEPARATORS`, unless `separator=` is given.
- `holds_answers` tells a sheet of answers from one of notes, unless `sheet=` is given.
- `find_header` finds the names, unless `header_line=` is given, and any question text under
  them. It warns if a row that it takes for answers may be names, and refuses incomplete names.

These take rows out, with a note. No option overrules them.

- `drop_footer` removes remarks, totals and empty rows at the end of the table.
- `has_ids` says that the rows have ids, so that a row of bare separators is no respondent.

These only lead to a refusal, before a table is built that would be enormous.

- `most_cells` bounds the number of columns of a text file.
- `stray_row` finds a cell that lies far outside a sheet's table.
"""

from pybjme._files.guesses.dialect import SEPARATORS, find_encoding, find_separator, most_cells
from pybjme._files.guesses.header import find_header
from pybjme._files.guesses.rows import drop_footer, has_ids
from pybjme._files.guesses.sheets import holds_answers, stray_row

__all__ = [
    "SEPARATORS",
    "drop_footer",
    "find_encoding",
    "find_header",
    "find_separator",
    "has_ids",
    "holds_answers",
    "most_cells",
    "stray_row",
]
