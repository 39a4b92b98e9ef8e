"""The `pybjme` command."""

import atexit
import gc
import os
import sys
from collections.abc import Sequence

from pybjme._cli.arguments import make_parser
from pybjme._cli.console import Console, explain, interruption_kills

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, by default that of this process, and return its exit status."""
    if argv is None:
        # Most objects are those of modules. Searching them for garbage, as they are imported and
        # again at the exit, would take a fifth of a small analysis.
        gc.set_threshold(200_000)
        atexit.register(gc.freeze)
        # A fit holds BLAS to one thread, and the others would only spin while the modules load.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    console = Console()
    with interruption_kills(True), console.attached():
        parser = make_parser()
        options = parser.parse_args(argv)
        if options.command is None:
            parser.print_help(sys.stderr)
            return 2
        try:
            from pybjme._cli import commands  # the numerical libraries, which --help can do without

            getattr(commands, options.command.replace("-", "_"))(options, console)
        except KeyboardInterrupt:
            return 130
        except Exception as error:
            if options.traceback:
                raise
            console.remark(f"pybjme: error: {explain(error)}")
            return 1
    return 0
