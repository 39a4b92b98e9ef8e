"""Compiling on two cores.

Numba compiles in one thread of a process at a time. So while a first fit compiles the kernels that
it needs first, another process puts those that it needs later into the cache. Neither waits for the
other. The sweeps over the cells share their helpers, so they are all left to the fit.
"""

import atexit
import subprocess
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np

from pybjme._control import DEFAULT
from pybjme._engine.blocks import make_blocks
from pybjme._engine.workers import available_cores
from pybjme._integration.information_rule import InformationRule
from pybjme._integration.integral import Integral
from pybjme._integration.louis import InformationTask, item_gradients
from pybjme._integration.posterior import Posterior
from pybjme._integration.rules import product_rule
from pybjme._integration.sketch import sketch_for
from pybjme._kernels.cache import is_worth_compiling_ahead
from pybjme._kernels.items import (
    add_or_drop,
    intercept_step_is_safe,
    profile_intercepts,
    proximal_newton_step,
    quadratic_models,
)
from pybjme._kernels.nodes import place_nodes
from pybjme._kernels.patterns import answer_sums, pattern_keys
from pybjme._kernels.respondents import restandardize
from pybjme._kernels.scale import best_scale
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
    """Compile and cache the kernels of the integration and the items' steps, for a tiny model.

    It has two respondents, two binary items and one factor. The arguments have the types that they
    have in a default fit, and any results are thrown away.
    """
    parameters = Parameters.graded(np.ones((2, 1)), np.zeros((2, 1)), np.array([2, 2]), np.eye(1))
    block = make_blocks(np.array([[1, 2], [2, 1]], np.int8), None, 0, np.float32)[0]
    posterior = Posterior(block, block.pack(np.ones((2, 2))), parameters)
    rule = product_rule(block, n_factors=1, per_factor=4)
    integral = Integral(posterior, rule)
    cells, kinds, state = block.cells, parameters.kinds.for_kernels, posterior.state
    vector, matrix, stack = np.zeros(1), np.zeros((1, 1)), np.zeros((1, 1, 1))

    _compile_for(answer_sums, cells, 0, matrix.astype(np.int64), matrix)
    _compile_for(place_nodes, state, parameters.normal, rule.points)
    integral.gradient_sums()
    # These come in the reverse of the fit's order, so that at most one is compiled by both.
    _compile_for(pattern_keys, cells, 0, matrix.astype(np.uint64), matrix)
    _compile_for(add_or_drop, stack, matrix, 0.0, matrix)
    _compile_for(intercept_step_is_safe, matrix, matrix, kinds)
    _compile_for(restandardize, state, vector, vector)
    _compile_for(best_scale, matrix, vector, vector, 0.0)
    _compile_for(proximal_newton_step, stack, matrix, matrix, kinds, matrix, matrix, matrix, vector)
    _compile_for(profile_intercepts, stack, 0, kinds.n_intercepts)
    _compile_for(quadratic_models, stack, stack, matrix, matrix, matrix, matrix, matrix, kinds)

    # What is left serves the standard errors.
    nodes = integral.nodes()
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


def _compile_for(kernel: Any, *arguments: Any) -> None:
    """Compile a kernel for the types of these arguments, without running it."""
    kernel.compile(tuple(numba.typeof(argument) for argument in arguments))
