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
from pybjme._kernels.cache import is_worth_compiling_ahead
from pybjme._kernels.sweeps import item_sums
from pybjme._model.parameters import Parameters


@cache
def compile_alongside() -> None:
    """Start a second process that compiles the later kernels, and end it when this one exits.

    That happens at most once, and only if the executable is Python, there is a second core, and
    there is a folder for the cache that does not yet hold the kernels.
    """
    is_python = Path(sys.executable or "").name.lower().startswith("python")
    if not (is_python and available_cores() > 1 and is_worth_compiling_ahead(item_sums)):
        return
    code = f"from {__name__} import compile_later_kernels; compile_later_kernels()"
    # It starts beside this copy of the package. Should it fail, the fit compiles all itself.
    package_parent = Path(__file__).parents[2]
    with suppress(OSError):
        process = subprocess.Popen(
            [sys.executable, "-c", code],
            cwd=package_parent,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),  # only Windows has it
        )
        atexit.register(process.wait)
        atexit.register(process.terminate)  # the last to be registered is called first


def compile_later_kernels() -> None:
    """Compile and cache the kernels of the integration, by calling them on a tiny model.

    It has two respondents, two binary items and one factor. The calls have the types and the order
    that they have in a default fit, and their results are thrown away.
    """
    parameters = Parameters.graded(np.ones((2, 1)), np.zeros((2, 1)), np.array([2, 2]), np.eye(1))
    block = make_blocks(np.array([[1, 2], [2, 1]], np.int8), None, 0, np.float32)[0]
    posterior = Posterior(block, block.pack(np.ones((2, 2))), parameters)
    rule = product_rule(block, n_factors=1, per_factor=4)
    integral = Integral(posterior, rule)
    nodes = integral.nodes()
    posterior.gaussian_sums(2)
    integral.gradient_sums()
    task = InformationTask(
        parameters=parameters,
        is_estimated=np.ones((2, 2), bool),
        pairs=(np.zeros(0, np.intp), np.zeros(0, np.intp)),
        rule=InformationRule(n_factors=1, size=4),
        in_one_matrix=True,
        n_random_columns=(0,),
        usual_weight=1,
        control=DEFAULT,
    )
    item_gradients(nodes, nodes.shares()[0], sketch_for(block, rule, 0), task)
