"""The command line: `python -m studies run ...` and `python -m studies report`."""

import argparse
import sys
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from pybjme import InputError
from studies import report, results, runner
from studies.design import CONDITIONS, REPLICATIONS
from studies.methods import METHODS, ONLY_IN


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    parser = _parser()
    options = parser.parse_args(arguments)
    try:
        if options.command == "run":
            _run(options)
        for path in report.write(options.results):
            print(f"Wrote {path}")
    except InputError as error:
        parser.error(str(error))
    except ModuleNotFoundError as error:
        parser.error(f"{error}. docs/studies.md says what each method needs.")
    except KeyboardInterrupt:
        print("Interrupted. The same command carries on from here.", file=sys.stderr)
        return 130
    return 0


def _run(options: argparse.Namespace) -> None:
    allowed = [method for method in METHODS if ONLY_IN.get(method, options.study) == options.study]
    for method in options.methods:
        if method not in allowed:
            raise InputError(
                f"Study {options.study} has no {method}. Choose from {', '.join(allowed)}."
            )
    if options.replications < 1:
        raise InputError(f"--replications is {options.replications}. Ask for at least 1.")
    with ExitStack() as stack:
        client = None
        if options.workers or options.scheduler:
            from distributed import Client

            # A process to a fit, as times are the process's and R is not thread-safe.
            local = {
                "n_workers": options.workers,
                "threads_per_worker": 1,
                "dashboard_address": None,
            }
            client = stack.enter_context(
                Client(options.scheduler) if options.scheduler else Client(**local)
            )
        runner.run(options.study, options.methods, options.results, options.replications, client)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "python -m studies", description="Reproduce the paper's studies."
    )
    commands = parser.add_subparsers(dest="command", required=True)
    run = commands.add_parser("run", help="run the replications that are missing, then report")
    run.add_argument("study", choices=CONDITIONS)
    run.add_argument(
        "--methods",
        nargs="+",
        choices=METHODS,
        default=["fit", "published-zeros"],
        metavar="METHOD",
        help=f"any of {', '.join(METHODS)} (default: fit published-zeros)",
    )
    run.add_argument(
        "--replications", type=int, default=REPLICATIONS, help="of each condition (default: 50)"
    )
    cluster = run.add_mutually_exclusive_group()
    cluster.add_argument("--workers", type=int, help="start this many local Dask workers")
    cluster.add_argument("--scheduler", metavar="ADDRESS", help="use this Dask cluster")
    for command in run, commands.add_parser("report", help="write the tables and box plots"):
        command.add_argument(
            "--results",
            type=Path,
            default=results.COMMITTED,
            metavar="FOLDER",
            help="where results are kept (default: the committed ones in studies/results)",
        )
    return parser


if __name__ == "__main__":
    sys.exit(main())
