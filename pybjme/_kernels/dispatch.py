"""Calling the compiled functions of an item's family; see `_families.protocol.Family`.

Each function here is called inside a kernel as `function(families, code, *arguments)`. `families`
is the tuple of the families in use, `code` is the number of the item's family, and `arguments` go
to that family's static method. With one family in use the choice costs nothing.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

from pybjme._kernels.compiling import by_type, helper

_compiled_once = cache(helper)


def _dispatcher_for(name: str) -> Callable[..., Any]:
    """Build a compiled function that calls the static method `name` of an item's family.

    The result takes `(families, code, *arguments)`, finds the family whose `code` matches, and
    returns what its method returns for `arguments`. The recursion over the tuple is unrolled when
    compiling. The last family is taken without a test of its code.
    """

    @by_type
    def call(families: Any, code: Any, *arguments: Any) -> Any:
        first_method = _compiled_once(getattr(families[0].instance_class, name))
        if len(families) == 1:
            return lambda families, code, *arguments: first_method(*arguments)

        def try_first_family(families: Any, code: int, *arguments: Any) -> Any:
            if code == families[0].code:
                return first_method(*arguments)
            return call(families[1:], code, *arguments)

        return try_first_family

    return call


tabulate_item = _dispatcher_for("tabulate")
cell_terms = _dispatcher_for("cell_terms")
node_likelihoods = _dispatcher_for("node_likelihoods")
node_gradients = _dispatcher_for("node_gradients")
eta_derivatives = _dispatcher_for("eta_derivatives")
intercept_derivatives = _dispatcher_for("intercept_derivatives")
add_pair_sums = _dispatcher_for("add_pair_sums")
intercept_model = _dispatcher_for("intercept_model")
step_length = _dispatcher_for("step_length")
