"""The `pybjme` command."""

import gc
import sys
from collections.abc import Sequence

from .arguments import make_parser
from .console import Console, explain, interruption_kills

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, by default that of this process, and return its exit status."""
    console = Console()
    with interruption_kills(True), console.attached():
        parser = make_parser()
        options = parser.parse_args(argv)
        if options.command is None:
            parser.print_help(sys.stderr)
            return 2
        try:
            from . import commands  # the numerical libraries, which --help can do without

            if argv is None:
                # Modules live until the exit, so searching them for garbage is time lost.
                gc.freeze()
            getattr(commands, options.command)(options, console)
        except KeyboardInterrupt:
            return 130
        except Exception as error:
            if options.traceback:
                raise
            console.complain(explain(error))
            return 1
        finally:
            if argv is None:
                gc.freeze()
    return 0
