"""From respondents' states to the terms of one item's cells, whatever the item's family.

A cell is one respondent's answer to one item. Its probability P depends on the K factors θ only
through η = aᵀθ, where a holds the item's loadings. A tile's state has a column for each respondent:
K rows of means μ and, if posteriors are Gaussian, the packed lower triangle of their covariance V.
Then η has mean aᵀμ and variance s² = aᵀVa. The *terms* are log P and the pieces of its derivatives,
averaged over that distribution. `load` and `store` move WIDTH neighbouring columns, called lanes.

Under a Gaussian posterior a family takes its curvatures by Stein's identity, E f′ = E x f / s,
where x is η standardised. That is the exact derivative of the quadrature in the variance, so steep
items, whose curvature lies between the nodes, still raise the bound that is reported.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pybjme._kernels.allocation import zeros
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

# The rows of the workspace `terms`, which has one column for each cell of the current item.
CODE = 0  # the answer's category number plus one, or 0 if it is missing
ETA = 1  # the mean of η
DEVIATION = 2  # the standard deviation of η, or 0 under a rule of one node
INVERSE_DEVIATION = 3  # its reciprocal, which is not written under a rule of one node
SPARE = 4  # this row and the next are the caller's to use
LOG_P = 6  # E log P, without the part that is free of η
FIRST_FAMILY_ROW = 7  # the rows from here on belong to the item's family


@brief_kernel
def tabulate(intercepts: Floats, kinds: KernelKinds, categories: Floats) -> Floats:
    """Have each item's family turn its intercepts (J, C − 1) into a lookup table by category.

    The tables are written to `categories` (J, 3, more than C), for `ItemTable`. Returns the part of
    each category's log P that is free of η, shape (J, C). That part is needed once a category
    rather than once a cell, and stays in float64.
    """
    constants = zeros((intercepts.shape[0], intercepts.shape[1] + 1), np.float64)
    for j in range(intercepts.shape[0]):
        n = kinds.n_categories[j]
        tabulate_item(kinds.families, kinds.codes[j], intercepts[j], n, categories[j], constants[j])
    return constants


@helper
def list_state_rows(table: ItemTable, j: int, n_rows: int, rows: Any, coefficients: Floats) -> Any:
    """List the rows of a state that item j touches, with their coefficients in its loadings a.

    Zero loadings are left out, so that they cost nothing. `rows` first gets the row of each mean μₖ
    with aₖ ≠ 0, and `coefficients[0]` gets aₖ. If the state has `n_rows` > K rows, the rows of the
    covariances Vₖₘ (m ≤ k) among those factors follow. For them `coefficients[0]` gets aₖaₘ, and
    `coefficients[1]` the weight of Vₖₘ in aᵀVa, which is aₖaₘ doubled off the diagonal.

    Returns the number of means listed, and the number of all rows listed.
    """
    loadings = table.loadings
    n_factors = loadings.shape[1]
    n_means = 0
    for k in range(n_factors):
        if loadings[j, k] != 0:
            rows[n_means] = k
            coefficients[0, n_means] = loadings[j, k]
            n_means += 1
    n_listed = n_means
    if n_rows > n_factors:
        for p in range(n_means):
            for q in range(p + 1):
                rows[n_listed] = n_factors + triangle_position(rows[p], rows[q], table.n_dense)
                coefficients[0, n_listed] = coefficients[0, p] * coefficients[0, q]
                coefficients[1, n_listed] = coefficients[0, n_listed] * (1 if p == q else 2)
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
    """Fill `terms` with log P and the pieces of its derivatives, for item j's cells in one tile.

    `state` (rows, width) is the tile's, and `products` holds the two arrays that `list_state_rows`
    filled and the two counts that it returned. Each cell gets its CODE, ETA = aᵀμ, and
    DEVIATION = √(aᵀVa), which is 0 if the item's rule has one node. From those the item's family
    writes its rows and, if `with_log`, LOG_P, which lacks the constant from `tabulate`.
    """
    rows, coefficients, n_means, n_listed = products
    start = cells.starts[tile, j]
    n_cells = cells.starts[tile, j + 1] - start
    for offset in range(0, n_cells, WIDTH):
        respondents = respondents_at(cells.columns, start, offset)
        eta = variance = deviation = broadcast(0, state)
        for p in range(n_means):
            eta += coefficients[0, p] * load(state, rows[p], respondents)
        if table.n_nodes[j] > 1:
            for p in range(n_means, n_listed):
                variance += coefficients[1, p] * load(state, rows[p], respondents)
            deviation = sqrt(maximum(variance, _SMALLEST_VARIANCE))
            store(terms, INVERSE_DEVIATION, offset, 1 / deviation)
        store(terms, CODE, offset, broadcast(load(cells.codes, 0, start + offset), state))
        store(terms, ETA, offset, eta)
        store(terms, DEVIATION, offset, deviation)
    cell_terms(table.kinds.families, table.kinds.codes[j], table, j, n_cells, with_log, terms)


@helper
def add(array: Floats, row: int, column: Any, value: Any) -> None:
    """Add the lanes `value` to `array[row]`, from `column` on or at lanes of column indices."""
    store(array, row, column, load(array, row, column) + value)


@helper
def divide(linear: Floats, product: Floats, row: int, divisor: Any) -> None:
    """Divide a running likelihood by `divisor`, in one row of lanes and without a logarithm.

    The log-likelihood is held as linear − log(product), so the divisor is multiplied into
    `product`. Lest that overflow, its power of two is moved to `linear`, which leaves it in [1, 2).
    This saves a logarithm for every cell.
    """
    new_product = load(product, row, 0) * divisor
    store(product, row, 0, significand(new_product))
    store(linear, row, 0, load(linear, row, 0) - binary_exponent(new_product) * LOG_2)


@kernel
def allocate_workspace(
    state: Floats, n_factors: int, n_dense: int, n_term_rows: int
) -> tuple[Floats, NDArray[np.int64], Floats]:
    """Allocate the arrays that `item_terms` and `list_state_rows` overwrite for each item.

    `state` (layers, rows, width) gives the width and the precision. Returns `terms`, shape
    (n_term_rows, width + WIDTH), and the `rows` (R,) and `coefficients` (2, R) of
    `list_state_rows`, where R is the number of rows in a Gaussian state: K means and the triangle
    of covariances.
    """
    n_rows = n_factors + triangle_position(n_factors, 0, n_dense)
    # The extra lanes keep the rows from competing for the same cache sets.
    terms = zeros((n_term_rows, state.shape[2] + WIDTH), state.dtype)
    return terms, zeros(n_rows, np.int64), zeros((2, n_rows), state.dtype)
