"""Calling the compiled functions of an item's family; see `_families.protocol.Family`.

Each function here takes the families in use and an item's family code, and then the arguments of
the family's own function. With one family in use the choice costs nothing.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

from pybjme._kernels.compiling import by_type, helper

_compiled = cache(helper)


def _of_family(name: str) -> Callable[..., Any]:
    @by_type
    def call(families: Any, code: Any, *arguments: Any) -> Any:
        first = _compiled(getattr(families[0].instance_class, name))
        if len(families) == 1:
            return lambda families, code, *arguments: first(*arguments)

        def first_or_rest(families: Any, code: int, *arguments: Any) -> Any:
            if code == families[0].code:
                return first(*arguments)
            return call(families[1:], code, *arguments)

        return first_or_rest

    return call


tabulate_item = _of_family("tabulate")
cell_terms = _of_family("cell_terms")
node_likelihoods = _of_family("node_likelihoods")
node_gradients = _of_family("node_gradients")
eta_derivatives = _of_family("eta_derivatives")
intercept_derivatives = _of_family("intercept_derivatives")
add_pair_sums = _of_family("add_pair_sums")
intercept_model = _of_family("intercept_model")
step_length = _of_family("step_length")
