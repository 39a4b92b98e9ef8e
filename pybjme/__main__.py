"""`python -m pybjme` is the `pybjme` command."""

import sys

from pybjme._cli import main

if __name__ == "__main__":
    sys.exit(main())
