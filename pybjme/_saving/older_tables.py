"""The parameter table of a fit from before release 0.4, which saved only what it follows from.

The table gives every parameter a status (FIXED, FREE, penalised or TIED), a value and a label, as
one array for each block of parameters. `saved` is a stage's part of the file, and
`saved.array(field, *shape)` reads an array and checks its shape. Format 2 is told from format 3 by
its lack of the field "unlinked". In format 3, *paths* are the estimated second-order loadings and
correlations of a model that has a structure among its factors. G is the number of groups, and V
that of the variables: all factors with items, and then the second-order factors.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from pybjme._limits import MAX_FACTORS
from pybjme._model.blocks import Blocks, with_zeros
from pybjme._model.factor_model import FactorModel
from pybjme._model.normal import as_correlations
from pybjme._model.parameters import Parameters
from pybjme._model.table import FIXED, FREE, TIED, Label, NamedStructure, ParameterTable
from pybjme._model.vector import count_parameters, numbering_of, to_vector
from pybjme._saving.archive import Fields
from pybjme._saving.labels import label_from_json

# The fields of the blocks that differ among groups. Format 2 has the first three.
GROUP_FIELDS = {
    "means": "group_means",
    "covariances": "group_covariances",
    "dif": "dif",
    "shares": "careless_shares",
}


def read_group_blocks(saved: Fields, defaults: Blocks, suffix: str) -> Blocks:
    """Read the four blocks of `GROUP_FIELDS`, each from its field with `suffix` added to the name.

    The suffix is "" for the estimates, "_se" or "_statuses". `defaults` gives the shapes, and the
    values that format 2 lacks: the careless shares, and the effects on single intercepts.
    """
    blocks = {name: defaults[name].copy() for name in GROUP_FIELDS}
    saved_parts = dict(blocks)
    if "unlinked" not in saved:
        saved_parts["dif"] = blocks["dif"][:, :, : blocks["means"].shape[1] + 1]
        del saved_parts["shares"]
    for name, part in saved_parts.items():
        part[:] = saved.array(GROUP_FIELDS[name] + suffix, *part.shape, kinds="fi")
    return blocks


def older_table(saved: Fields, parameters: Parameters) -> tuple[Parameters, ParameterTable]:
    """Rebuild the parameter table of a stage that saved none, from its estimates and settings.

    A slope that was not penalised is free if its estimate is non-zero, and otherwise fixed. Ties,
    styles, facets, groups and covariates are added as the fields show them. Returns the parameters,
    which gain a structured model of the factors if the stage has paths, and the table.
    """
    n_items, n_traits = parameters.traits.loadings.shape
    settings = saved["settings"]
    # Release 0.1 did not keep a pattern.
    penalised = not settings.get("pattern")
    if "penalised" in saved:
        penalised = saved.array("penalised", n_items, n_traits, kinds="b")
    pattern = np.where(penalised, np.nan, parameters.traits.loadings != 0)
    fixed = None
    if saved["covariance_is_fixed"]:
        # What was fixed are the whole variances, and the correlations given any covariates.
        deviations = np.sqrt(parameters.covariance.diagonal()[:n_traits])
        residual_correlations = as_correlations(
            parameters.conditional.covariances[0, :n_traits, :n_traits]
        ).round(9)
        fixed = residual_correlations * np.outer(deviations, deviations)
        np.fill_diagonal(fixed, parameters.covariance.diagonal()[:n_traits])
    table = ParameterTable.from_pattern(parameters.kinds, pattern, fixed)
    table = replace(table, roles=parameters.roles[:n_traits])
    if "keys" in saved:
        table = _with_ties(saved, table)
    if "style" in parameters.roles:
        table = table.with_factor("style", TIED)
    if "facet_items" in saved:
        table = table.with_facets(saved.array("facet_items", n_items, None, kinds="b"))
    if "careless" in saved:
        table = table.with_careless_classes()
    if parameters.n_groups > 1:
        table = _in_groups(saved, table, parameters.n_groups)
    if parameters.observed is not None:
        is_free = saved.array("regression_is_free", *parameters.regression.shape, kinds="b")
        table = table.with_covariates(len(is_free))
        table.statuses["regression"][:] = TIED * is_free
    if "second_order" in saved:
        return _with_paths(saved, parameters, table)
    return parameters, table


def _with_ties(saved: Fields, table: ParameterTable) -> ParameterTable:
    """Add a named model's saved keys, second-order names and slopes' labels to the table."""
    traits = table.having("trait")
    keys, ties = (
        saved.array(field, len(table.pattern), len(traits), kinds="i") for field in ("keys", "ties")
    )
    labels = tuple(Label(str(name)) for name in saved["tie_labels"])
    if not 0 <= ties.min() <= ties.max() <= len(labels):
        raise ValueError("a slope has a label that does not exist")
    second_order = tuple(map(label_from_json, saved.get("second_order", ())))
    named = NamedStructure.of_keys(keys.astype(np.float64), bool(saved["is_key"]), second_order)
    table.labels["loadings"][:, traits] = ties
    return replace(table, named=named._replace(labels=labels))


def _in_groups(saved: Fields, table: ParameterTable, n_groups: int) -> ParameterTable:
    """Extend a table of one group to `n_groups`, with the saved statuses of the groups' blocks.

    Format 2 saved no statuses, and gets those that its option `dif` implied.
    """
    table = table.in_groups(
        n_groups, np.full(len(table.pattern), bool(saved["settings"].get("dif")))
    )
    if "unlinked" in saved:
        return table.with_statuses(**read_group_blocks(saved, table.statuses, "_statuses"))
    # In format 2 no single intercept differs, and all groups have the same careless shares.
    is_in_use = np.arange(table.statuses["dif"].shape[2]) <= table.n_factors
    shares = np.full(table.statuses["shares"].shape, TIED)
    return table.with_statuses(dif=table.statuses["dif"] * is_in_use, shares=shares)


def _path_numbers(saved: Fields, table: ParameterTable) -> Blocks:
    """Number the paths in the blocks "second_order" and "covariances", each of shape (G, V, V).

    Entries that are no path get −1. The file numbers one group's Q paths, among the traits and the
    second-order factors alone. Path q of group g gets the number g Q + q.
    """
    places = np.r_[table.having("trait"), table.n_factors : table.n_variables]
    numbers = saved.array("path_numbers", 2, len(places), len(places), kinds="i").astype(np.intp)
    if not -1 <= numbers.min() <= numbers.max() < len(places) ** 2:
        raise ValueError("the paths are impossible")
    group_offsets = (numbers.max() + 1) * np.arange(table.n_groups)[:, None, None]
    blocks = {}
    for name, saved_numbers in zip(("second_order", "covariances"), numbers, strict=True):
        blocks[name] = np.full(table.statuses[name].shape, -1)
        blocks[name][:, places[:, None], places] = np.where(
            saved_numbers >= 0, group_offsets + saved_numbers, -1
        )
    return blocks


def _with_paths(
    saved: Fields, parameters: Parameters, table: ParameterTable
) -> tuple[Parameters, ParameterTable]:
    """Turn the paths that release 0.3 saved into a structured model of the factors and its table.

    The second-order factors are added with a variance of one. Among them and the traits, each
    second-order loading and correlation is either a path, which is free and gets an unnamed label
    for its number, or is fixed at its saved value.
    """
    assert table.named is not None
    named = table.named
    n_factors, n_second_order = table.n_factors, len(named.second_order)
    if n_second_order > MAX_FACTORS:
        raise ValueError("the paths are impossible")
    table = table.with_variables(n_second_order, 0)
    second_order = np.arange(n_factors, n_factors + n_second_order)
    places = np.r_[table.having("trait"), second_order]
    rows, columns = np.nonzero(~np.eye(len(places), dtype=bool))
    off_diagonal = slice(None), places[rows], places[columns]  # in every group
    fixed_values = saved.array("path_values", 2, len(places), len(places))[:, rows, columns]
    numbering = _path_numbers(saved, table)
    n_paths = count_parameters(numbering)
    paths = saved.array("paths", table.n_groups, n_paths // table.n_groups).ravel()
    padded_paths = np.append(paths, 0)  # so that the number −1 is a valid index

    estimates = with_zeros(parameters.factors.blocks, n_factors, n_second_order, ("variable",))
    estimates["covariances"][:, second_order, second_order] = 1
    for name, values in zip(numbering, fixed_values, strict=True):
        numbers = numbering[name][off_diagonal]
        is_path = numbers >= 0
        table.statuses[name][off_diagonal] = np.where(is_path, FREE, FIXED)
        table.values[name][off_diagonal] = values
        table.labels[name][off_diagonal] = is_path * (len(named.labels) + 1 + numbers)
        estimates[name][off_diagonal] = np.where(is_path, padded_paths[numbers], values)
    named = named._replace(labels=named.labels + (Label(""),) * n_paths)
    factors = FactorModel.of_blocks(n_factors, estimates, parameters.observed)
    return replace(parameters, factors=factors), replace(table, named=named, is_structured=True)


def saved_parameter_order(
    saved: Fields, parameters: Parameters, table: ParameterTable
) -> NDArray[np.intp]:
    """For each estimated parameter in the present order, its position in the file's vectors.

    The two orders differ only for a stage of release 0.3 with paths, which put those last.
    """
    numbering = numbering_of(table, parameters)
    if "table" in saved or "second_order" not in saved:
        return np.arange(count_parameters(numbering))
    paths = _path_numbers(saved, table)
    statuses_without_paths = {
        name: table.statuses[name] * (numbers < 0) for name, numbers in paths.items()
    }
    old_numbering = numbering_of(table.with_statuses(**statuses_without_paths), parameters)
    old_numbering |= {
        name: np.where(numbers >= 0, count_parameters(old_numbering) + numbers, old_numbering[name])
        for name, numbers in paths.items()
    }
    return to_vector(old_numbering, numbering).astype(np.intp)
