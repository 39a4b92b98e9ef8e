"""`explore`: the solutions from one factor upward. The solution with k factors is *level* k."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from inspect import signature
from typing import Any

from pybjme._api.fit import Fit
from pybjme._api.fitting import fit, opened, prepare
from pybjme._errors import InputError
from pybjme._fitting.factor_choice import Choice
from pybjme._fitting.level_fits import explore_levels
from pybjme._kernels.layout import Floats
from pybjme._option_table import READING
from pybjme._options import candidates, whole_number
from pybjme._responses import Codebook
from pybjme._responses.read import waves_refusal
from pybjme._result.levels import LevelTables
from pybjme._start.dimension import ledermann_bound
from pybjme._wording import Option, arg


class Exploration(LevelTables):
    """The result of `explore`; the constructor is internal. `plots.factor_tree` draws it.

    A level's factors have no exact zeros, and those of its full fit are turned a little further.
    They are numbered as there, largest first. For the chosen level and its two neighbours the sizes
    come from a quick fit. For the others they are the level's own, so two factors of similar
    size may change places in the full fit.
    """

    def __init__(
        self,
        choice: Choice,
        codebook: Codebook,
        fitted: Sequence[Floats],
        fit_of: Callable[..., Fit],
    ) -> None:
        assert choice.evidence is not None
        super().__init__(choice.evidence, choice.levels, codebook, fitted)
        self._fit_of = fit_of

    def fit(self, n_factors: int | None = None, **options: Any) -> Fit:
        """The full fit of a level, by default of the chosen one.

        Parameters
        ----------
        n_factors : int, optional
        **options
            Any of `pybjme.fit`, besides those that `explore` was given.

        Returns
        -------
        Fit
        """
        return self._fit_of(self.n_factors if n_factors is None else n_factors, **options)


def explore(data: Any, max_factors: int | None = None, **options: Any) -> Exploration:
    """Find the solutions from one factor upward, the evidence for each, and how the factors split.

    Parameters
    ----------
    data : DataFrame, array, path or Responses, shape (N, J)
    max_factors : int, optional
        The last level. By default it is a few beyond the one that "auto" chooses.
    **options
        Any of `fit` that leave the number of factors open. The solutions allow for weights, groups
        and response styles, and all options go on to `Exploration.fit`.

    Returns
    -------
    Exploration

    Examples
    --------
    >>> import pybjme
    >>> answers = pybjme.simulate(n_respondents=1000, n_items=15, n_factors=3).responses
    >>> levels = pybjme.explore(answers)
    >>> levels.n_factors, levels.loadings(2).shape
    (3, (15, 2))
    >>> levels.fit(2).n_factors
    2
    """
    for name in ("n_factors", "model", "pattern", "factor_criterion"):
        if name in options:
            raise InputError(
                f"explore looks at every number of factors up to {arg.max_factors:name}, and takes "
                f"no {Option(name):name}. Give that to the fit."
            )
    if max_factors is not None:
        max_factors = whole_number("max_factors", max_factors)
        candidates("max_factors", max_factors)  # refuses a number beyond the package's limit
    arguments = signature(fit).bind(data, "auto", **options)
    arguments.apply_defaults()
    call = prepare(arguments.arguments)
    if call.waves is not None:
        raise waves_refusal("explore")
    limit = ledermann_bound(call.responses.n_items)
    if max_factors and max_factors > limit:
        raise InputError(
            f"{call.responses.n_items} items cannot carry {arg.max_factors(max_factors)}. Ask for "
            f"{limit} or fewer."
        )
    levels = tuple(range(1, max_factors + 1)) if max_factors else None
    model = replace(call.model, candidates=levels)
    with opened(call) as (sample, _):
        choice, fitted = explore_levels(sample, model, call.settings)
    # A later fit takes the responses as they were read, and so needs no options of reading.
    fit_options = {name: value for name, value in options.items() if name not in READING}
    fit_of = partial(fit, call.read, **fit_options)
    return Exploration(choice, call.responses.codebook, fitted, fit_of)
