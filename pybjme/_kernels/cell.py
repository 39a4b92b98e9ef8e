"""From respondents' states to the terms of one item's cells, whatever the item's family.

Under a Gaussian posterior a family takes its curvatures by Stein's identity, E f′ = E x f / s. That
is the exact derivative of the quadrature in the variance, so steep items, whose curvature lies
between the nodes, still raise the bound that is reported.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pybjme._kernels.compiling import brief_kernel, helper, kernel
from pybjme._kernels.dispatch import cell_terms, tabulate_item
from pybjme._kernels.elementary import LOG_2
from pybjme._kernels.lanes import (
    WIDTH,
    binary_exponent,
    broadcast,
    load,
    maximum,
    significand,
    sqrt,
    store,
)
from pybjme._kernels.layout import (
    Cells,
    Floats,
    ItemTable,
    KernelKinds,
    respondents_at,
    triangle_position,
)

_SMALLEST_VARIANCE = 1e-6  # of η: the nodes must lie apart for their differences to mean something

# The rows of `terms`, with one column a cell. The two SPARE rows are the caller's to use, and those
# from OWN_ROWS on are the family's.
CODE, ETA, DEVIATION, INVERSE_DEVIATION, SPARE, _SECOND_SPARE, LOG_P, OWN_ROWS = range(8)


@brief_kernel
def tabulate(intercepts: Floats, kinds: KernelKinds, categories: Floats) -> Floats:
    """Fill the table's `categories`, and return the part of log P that is free of η; (J, C).

    That part is needed once a category, and stays in float64.
    """
    constants = np.zeros((intercepts.shape[0], intercepts.shape[1] + 1))
    for j in range(intercepts.shape[0]):
        n = kinds.n_categories[j]
        tabulate_item(kinds.families, kinds.codes[j], intercepts[j], n, categories[j], constants[j])
    return constants


@helper
def list_products(table: ItemTable, j: int, n_rows: int, rows: Any, factors: Floats) -> Any:
    """List the rows of a state that item j touches, so that zero loadings cost nothing.

    `factors[0]` gets a_k for the means and a_k a_m for the triangle; `factors[1]` gets the same
    with the off-diagonal entries doubled. Returns the number of means and of all rows listed.
    """
    loadings, n_means = table.loadings, 0
    n_factors = loadings.shape[1]
    for k in range(n_factors):
        if loadings[j, k] != 0:
            rows[n_means] = k
            factors[0, n_means] = loadings[j, k]
            n_means += 1
    n_listed = n_means
    if n_rows > n_factors:
        for p in range(n_means):
            for q in range(p + 1):
                rows[n_listed] = n_factors + triangle_position(rows[p], rows[q], table.n_dense)
                factors[0, n_listed] = factors[0, p] * factors[0, q]
                factors[1, n_listed] = factors[0, n_listed] * (1 if p == q else 2)
                n_listed += 1
    return n_means, n_listed


@helper
def item_terms(
    cells: Cells,
    table: ItemTable,
    tile: int,
    j: int,
    state: Floats,
    products: Any,
    with_log: bool,
    terms: Floats,
) -> None:
    """Write the terms of item j's cells in one tile. LOG_P lacks the constant from `tabulate`."""
    rows, factors, n_means, n_listed = products
    start = cells.starts[tile, j]
    size = cells.starts[tile, j + 1] - start
    for offset in range(0, size, WIDTH):
        at = respondents_at(cells.columns, start, offset)
        eta = variance = deviation = broadcast(0, state)
        for p in range(n_means):
            eta += factors[0, p] * load(state, rows[p], at)
        if table.n_nodes[j] > 1:
            for p in range(n_means, n_listed):
                variance += factors[1, p] * load(state, rows[p], at)
            deviation = sqrt(maximum(variance, _SMALLEST_VARIANCE))
            store(terms, INVERSE_DEVIATION, offset, 1 / deviation)
        store(terms, CODE, offset, broadcast(load(cells.codes, 0, start + offset), state))
        store(terms, ETA, offset, eta)
        store(terms, DEVIATION, offset, deviation)
    cell_terms(table.kinds.families, table.kinds.codes[j], table, j, size, with_log, terms)


@helper
def add(array: Floats, row: int, at: Any, value: Any) -> None:
    """`array[row, at] += value`, on lanes."""
    store(array, row, at, load(array, row, at) + value)


@helper
def divide(linear: Floats, product: Floats, row: int, divisor: Any) -> None:
    """Take log(divisor) from linear − log(product), which saves a logarithm a cell."""
    both = load(product, row, 0) * divisor
    store(product, row, 0, significand(both))
    store(linear, row, 0, load(linear, row, 0) - binary_exponent(both) * LOG_2)


@kernel
def workspace(
    state: Floats, n_factors: int, n_dense: int, n_term_rows: int
) -> tuple[Floats, NDArray[np.int64], Floats]:
    """The buffers of `item_terms` and `list_products`."""
    n_rows = n_factors + triangle_position(n_factors, 0, n_dense)
    # The odd row length keeps the rows from competing for the same cache sets.
    terms = np.zeros((n_term_rows, state.shape[2] + WIDTH), state.dtype)
    return terms, np.zeros(n_rows, np.int64), np.zeros((2, n_rows), state.dtype)
