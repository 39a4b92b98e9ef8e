"""Compiling on two cores.

Numba compiles in one thread of a process at a time. So while a first fit compiles the kernels that
it needs first, another process puts those that it needs later into the cache.
"""

import atexit
import subprocess
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np

from pybjme._control import DEFAULT
from pybjme._engine.blocks import make_blocks
from pybjme._engine.workers import available_cores
from pybjme._integration.integral import Integral
from pybjme._integration.louis import InformationTask, item_gradients
from pybjme._integration.posterior import Posterior
from pybjme._integration.rule_choice import InformationRule
from pybjme._integration.rules import product_rule
from pybjme._integration.sketch import sketch_for
from pybjme._kernels.compiling import is_cached
from pybjme._kernels.sweeps import item_sums
from pybjme._model.parameters import Parameters


@cache
def compile_alongside() -> None:
    """Start that process, once, if the cache is empty and there is a core for it."""
    is_python = Path(sys.executable or "").name.lower().startswith("python")
    if is_python and available_cores() > 1 and is_cached(item_sums) is False:
        code = f"from {__name__} import compile_later_kernels; compile_later_kernels()"
        # It starts beside this copy of the package. Should it fail, the fit compiles all itself.
        folder, quiet = Path(__file__).parents[2], subprocess.DEVNULL
        with suppress(OSError):
            process = subprocess.Popen(
                [sys.executable, "-c", code], cwd=folder, stdin=quiet, stdout=quiet, stderr=quiet
            )
            atexit.register(process.wait)
            atexit.register(process.terminate)  # the last to be registered is called first


def compile_later_kernels() -> None:
    """Call them on two respondents, in the order in which a default fit does."""
    model = Parameters.graded(np.ones((2, 1)), np.zeros((2, 1)), np.array([2, 2]), np.eye(1))
    block = make_blocks(np.array([[1, 2], [2, 1]], np.int8), None, 0, np.float32)[0]
    posterior, rule = (
        Posterior(block, block.pack(np.ones((2, 2))), model),
        product_rule(block, 1, 4),
    )
    nodes = Integral(posterior, rule).nodes()
    posterior.gaussian_sums(2)
    Integral(posterior, rule).gradient_sums()
    pairs = np.zeros(0, np.intp), np.zeros(0, np.intp)
    task = InformationTask(
        model, np.ones((2, 2), bool), pairs, InformationRule(1, 4), True, (0,), 1, DEFAULT
    )
    item_gradients(nodes, nodes.shares()[0], sketch_for(block, rule, 0), task)
