"""`Fit`, the fitted model, and `load`, which opens a saved fit or bank.

What only a method needs is imported in that method, to keep `fit` and `load` quick.
"""

import io
from collections.abc import Sequence
from os import PathLike
from typing import Any

from pybjme._api.bank import Bank
from pybjme._bank.calibration import Calibration
from pybjme._errors import warn
from pybjme._paths import destination, write_atomically
from pybjme._result.fit import FitTables
from pybjme._result.over_waves import OverWaves
from pybjme._result.results import Results
from pybjme._result.stability import Stability, labelled
from pybjme._saving import read, read_file, to_bytes


class Fit(FitTables):
    """A fitted multidimensional item response model.

    Get one from `fit`, `fit_published` or `load`; the constructor is internal. Tables are new
    DataFrames on every access, so changing one does not change the fit. N, J, K and C are the
    numbers of respondents, items, factors and (at most) categories, and G is the number of groups.

    The factors come largest first, each with a positive sum of loadings, unless a pattern or a
    fixed `factor_cov` settles their order and signs. A joint mode has that order on the penalty's
    scale, and not always in its standardised loadings. An attribute that belongs to a response
    style or to groups is None unless the fit has it. With groups, the items' parameters and the
    factor correlations are those of the reference group, which comes first in every table of
    groups.

    The standard errors, the log-likelihood, the figures of model fit, `factor_choice` and `joint`
    need the responses, and are computed when they are first used.
    """

    def stability(
        self,
        n_resamples: int = 200,
        *,
        seed: int = 0,
        client: Any = None,
        progress: bool | None = None,
    ) -> Stability:
        """Resample the respondents, and turn the factors and choose the zeros again each time.

        The latest result is kept: `save` stores it, and `report` shows it.

        Parameters
        ----------
        n_resamples : int
            At least 10. The intervals need 100 or more.
        seed : int
            Draws the resamples. The result is the same for any threads, and on a cluster.
        client : dask.distributed.Client, optional
            Share out the resamples among its workers. By default the fit's own, if still open.
        progress : bool, optional
            By default a bar appears during long work in a terminal or a notebook.

        Returns
        -------
        Stability
            `selected`, `lower` and `upper`, each of shape (J, K), and `congruence`, shape (K,).
        """
        from pybjme._fitting.resampling import resample

        resamples = self._post.known.get("stability")
        if resamples is None or (len(resamples.congruences), resamples.seed) != (n_resamples, seed):
            resamples = resample(
                Results(self._record, self._post), n_resamples, seed, client, progress
            )
            self._post.known["stability"] = resamples
        return labelled(resamples, self.standardized_loadings)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fit to a file that `load` opens. It holds the scores but not the responses."""
        write_atomically({destination(path): to_bytes(self)})

    def report(self, path: str | PathLike[str]) -> None:
        """Write one self-contained HTML page with the loadings, plots, warnings and settings."""
        from pybjme._report import report_bytes

        target = destination(path)
        if target.suffix.lower() not in ("", ".html", ".htm"):
            warn(
                f"The report is a page of HTML, whatever the ending of {target.name} says. Name it "
                f"{target.stem}.html. Word opens that, and its tables can be pasted.",
                UserWarning,
            )
        write_atomically({target: report_bytes(self)})

    def _repr_html_(self) -> str:
        """The HTML that a notebook shows for the fit."""
        from pybjme._report import notebook_view

        return notebook_view(self)


class _FitOverWaves(OverWaves, Fit):
    """A `Fit` with `waves`."""


def fit_of(results: Results, joint: Fit | None = None) -> Fit:
    """Make the `Fit` of some results. `joint` is that of the joint stage, if it is known."""
    return Fit(results, joint) if results.record.waves is None else _FitOverWaves(results)


def load(path: str | PathLike[str]) -> Any:
    """Open what `Fit.save`, `Bank.save` or ``pybjme fit`` wrote. Nothing in the file is executed.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    Fit or Bank
        Whichever was saved. A fit has the tables and scores that it had, and can score new
        respondents.

    Raises
    ------
    InputError
        If the file is absent, damaged, no saved fit or bank, or in the format of a later release.
    """
    return _opened(read_file(path))


def from_bytes(data: bytes | bytearray | memoryview) -> Any:
    """Open a fit or a bank from the bytes of a saved file, as `load` does from a path."""
    return _opened(read(io.BytesIO(data), "The stored model"))


def _opened(saved: Calibration | Sequence[Results]) -> Fit | Bank:
    """Make the bank or the fit of what a file held."""
    return Bank(saved) if isinstance(saved, Calibration) else _fit_of_stages(*saved)


def _fit_of_stages(first: Results, *later: Results) -> Fit:
    """Make the `Fit` of the first saved stage, with that of the next stage as its joint stage."""
    return fit_of(first, _fit_of_stages(*later) if later else None)
