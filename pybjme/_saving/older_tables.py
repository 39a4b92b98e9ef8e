"""The parameter table of a fit from before release 0.4, which saved only what it follows from."""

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
OF_GROUPS = {
    "means": "group_means",
    "covariances": "group_covariances",
    "dif": "dif",
    "shares": "careless_shares",
}


def of_groups(saved: Fields, defaults: Blocks, suffix: str) -> Blocks:
    """The groups' blocks with the saved values in place of the `defaults`."""
    blocks = {name: defaults[name].copy() for name in OF_GROUPS}
    views = dict(blocks)
    if "unlinked" not in saved:
        views["dif"] = blocks["dif"][:, :, : blocks["means"].shape[1] + 1]
        del views["shares"]
    for name, view in views.items():
        view[:] = saved.array(OF_GROUPS[name] + suffix, *view.shape, kinds="fi")
    return blocks


def older_table(saved: Fields, parameters: Parameters) -> tuple[Parameters, ParameterTable]:
    """The table, and the parameters with any paths as a structured model of the factors."""
    (n_items, k), settings = parameters.traits.loadings.shape, saved["settings"]
    # Release 0.1 did not keep a pattern.
    penalised = not settings.get("pattern")
    if "penalised" in saved:
        penalised = saved.array("penalised", n_items, k, kinds="b")
    pattern, fixed = np.where(penalised, np.nan, parameters.traits.loadings != 0), None
    if saved["covariance_is_fixed"]:
        deviations = np.sqrt(parameters.covariance.diagonal()[:k])
        left = as_correlations(parameters.conditional.covariances[0, :k, :k]).round(9)
        fixed = left * np.outer(deviations, deviations)
        np.fill_diagonal(fixed, parameters.covariance.diagonal()[:k])
    table = ParameterTable.from_pattern(parameters.kinds, pattern, fixed)
    table = replace(table, roles=parameters.roles[:k])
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
    traits = table.having("trait")
    keys, ties = (
        saved.array(n, len(table.pattern), len(traits), kinds="i") for n in ("keys", "ties")
    )
    labels = tuple(Label(str(name)) for name in saved["tie_labels"])
    if not 0 <= ties.min() <= ties.max() <= len(labels):
        raise ValueError("a slope has a label that does not exist")
    second_order = tuple(map(label_from_json, saved.get("second_order", ())))
    named = NamedStructure.of_keys(keys.astype(np.float64), bool(saved["is_key"]), second_order)
    table.labels["loadings"][:, traits] = ties
    return replace(table, named=named._replace(labels=labels))


def _in_groups(saved: Fields, table: ParameterTable, n_groups: int) -> ParameterTable:
    table = table.in_groups(
        n_groups, np.full(len(table.pattern), bool(saved["settings"].get("dif")))
    )
    if "unlinked" in saved:
        return table.with_statuses(**of_groups(saved, table.statuses, "_statuses"))
    # In format 2 no single intercept differs, and all groups have the same careless shares.
    is_in_use = np.arange(table.statuses["dif"].shape[2]) <= table.n_factors
    shares = np.full(table.statuses["shares"].shape, TIED)
    return table.with_statuses(dif=table.statuses["dif"] * is_in_use, shares=shares)


def _path_numbers(saved: Fields, table: ParameterTable) -> Blocks:
    """Each group's own number for the entries that are paths, in the blocks' shapes, or −1.

    Those releases had one array for the traits' second-order loadings and one for the covariances.
    """
    places = np.r_[table.having("trait"), table.n_factors : table.n_variables]
    numbers = saved.array("path_numbers", 2, len(places), len(places), kinds="i").astype(np.intp)
    if not -1 <= numbers.min() <= numbers.max() < len(places) ** 2:
        raise ValueError("the paths are impossible")
    firsts = (numbers.max() + 1) * np.arange(table.n_groups)[:, None, None]
    blocks = {}
    for name, own in zip(("second_order", "covariances"), numbers, strict=True):
        blocks[name] = np.full(table.statuses[name].shape, -1)
        blocks[name][:, places[:, None], places] = np.where(own >= 0, firsts + own, -1)
    return blocks


def _with_paths(
    saved: Fields, parameters: Parameters, table: ParameterTable
) -> tuple[Parameters, ParameterTable]:
    assert table.named is not None
    named, k, n_new = table.named, table.n_factors, len(table.named.second_order)
    if n_new > MAX_FACTORS:
        raise ValueError("the paths are impossible")
    table = table.with_variables(n_new, 0)
    places = np.r_[table.having("trait"), k : k + n_new]
    first, second = np.nonzero(~np.eye(len(places), dtype=bool))
    pairs = slice(None), places[first], places[second]
    fixed = saved.array("path_values", 2, len(places), len(places))[:, first, second]
    numbers = _path_numbers(saved, table)
    n_paths = count_parameters(numbers)
    paths = saved.array("paths", table.n_groups, n_paths // table.n_groups).ravel()

    estimates = with_zeros(parameters.factors.blocks, k, n_new, ("variable",))
    estimates["covariances"][:, places[len(places) - n_new :], places[len(places) - n_new :]] = 1
    for (name, own), values in zip(numbers.items(), fixed, strict=True):
        is_path = own[pairs] >= 0
        table.statuses[name][pairs] = np.where(is_path, FREE, FIXED)
        table.values[name][pairs] = values
        table.labels[name][pairs] = is_path * (len(named.labels) + 1 + own[pairs])
        estimates[name][pairs] = np.where(is_path, np.append(paths, 0)[own[pairs]], values)
    named = named._replace(labels=named.labels + (Label(""),) * n_paths)
    factors = FactorModel.of_blocks(k, estimates, parameters.observed)
    return replace(parameters, factors=factors), replace(table, named=named, is_structured=True)


def older_order(saved: Fields, parameters: Parameters, table: ParameterTable) -> NDArray[np.intp]:
    """Where each parameter stood in the saved vector, which had any paths at its end."""
    numbering = numbering_of(table, parameters)
    if "table" in saved or "second_order" not in saved:
        return np.arange(count_parameters(numbering))
    paths = _path_numbers(saved, table)
    others = {name: table.statuses[name] * (own < 0) for name, own in paths.items()}
    old = numbering_of(table.with_statuses(**others), parameters)
    old |= {
        name: np.where(own >= 0, count_parameters(old) + own, old[name])
        for name, own in paths.items()
    }
    return to_vector(old, numbering).astype(np.intp)
