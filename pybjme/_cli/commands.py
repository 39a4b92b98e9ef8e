"""`pybjme fit` and `pybjme score`."""

from argparse import Namespace
from typing import Any

import numpy as np

from pybjme._api.fit import Fit, load
from pybjme._api.fitting import fit as fit_fast
from pybjme._api.published import fit_published
from pybjme._cli import inputs, outputs
from pybjme._cli.console import Console, in_shell_terms
from pybjme._errors import InputError
from pybjme._fitting.resampling import FEWEST_RESAMPLES
from pybjme._option_table import READING, checked, refuse_conflicts
from pybjme._options import whole_number
from pybjme._paths import as_path
from pybjme._responses import read_responses
from pybjme._result.assessment import describe_model_fit
from pybjme._result.fit import results_of
from pybjme._result.scoring import read_for


def fit(flags: Namespace, console: Console) -> None:
    """Check what can be checked, fit, print the summary and write the folder."""
    options = inputs.given(flags)
    if "factor_cov" in options:
        options["factor_cov"] = inputs.read_factor_cov(flags.factor_cov)
    if isinstance(flags.facets, str):
        options["facets"] = inputs.read_facets(flags.facets)
    _check(options)
    if "plausible_values" in options and flags.out is None:
        raise InputError("--plausible-values writes a file. Give its folder with --out.")
    folder = None if flags.out is None else as_path(flags.out)
    sources: tuple = (flags.file, flags.pattern, flags.factor_cov, flags.labels)
    sources += (flags.facets,) * isinstance(flags.facets, str)
    if folder is not None:
        outputs.check_files(paths := outputs.folder_paths(folder), flags.overwrite, sources)
    if "labels" in options:
        options["labels"] = inputs.read_labels(flags.labels)
    responses = read_responses(
        flags.file, **{name: options.pop(name) for name in READING if name in options}
    )
    if "pattern" in options:
        options["pattern"] = inputs.read_pattern(flags.pattern, responses)
        options.setdefault("n_factors", options["pattern"].shape[1])
    console.show_warnings()
    estimate: Any = fit_published if options.pop("published", False) else fit_fast
    n_resamples, n_draws = options.pop("stability", None), options.pop("plausible_values", None)
    with inputs.cluster(flags.client) as client:
        result = estimate(responses, **options | ({} if client is None else {"client": client}))
        console.show(_summary(result, with_warnings=False))
        if n_resamples is not None:
            repeating = {name: options[name] for name in ("seed", "progress") if name in options}
            console.show(f"\n{result.stability(n_resamples, **repeating)!r}")
        if folder is not None:
            files = outputs.fit_files(result, _summary(result, with_warnings=True))
            if n_draws is not None:
                draws = result.plausible_values(n_draws, seed=options.get("seed", 0))
                files[outputs.PLAUSIBLE] = outputs.encoded(
                    outputs.to_csv(outputs.wide(draws), "respondent")
                )
            # A long fit leaves time for another run to have filled the folder.
            outputs.check_files(paths, flags.overwrite, sources)
            outputs.write_files(paths, files)
            if outputs.FIT_INDICES in files:
                console.show(f"\n{describe_model_fit(result)}")
            console.show(f"\nWrote the model, the tables and {folder / outputs.REPORT}")
    console.show_warnings()


def score(flags: Namespace, console: Console) -> None:
    """Score a file with a saved model."""
    path = as_path(flags.model)
    if path.is_dir():
        path /= outputs.MODEL
    target = None if flags.out in (None, "-") else as_path(flags.out)
    if target is not None:
        outputs.check_files([target], flags.overwrite, (str(path), flags.file))
    model = load(path)
    options = inputs.given(flags)
    n_draws, seed = options.pop("plausible_values", None), options.pop("seed", 0)
    if n_draws is not None and flags.se:
        raise InputError("--plausible-values have no standard errors. Leave --se out.")
    responses = read_for(results_of(model).record, flags.file, **options)
    if n_draws is None:
        scores = model.score(responses, se=flags.se, styles=True, facets=True)
    else:
        n_draws = whole_number("plausible_values", n_draws)
        scores = outputs.wide(model.plausible_values(n_draws, data=responses, seed=seed))
    answers = np.concatenate([part.load().sum(axis=1) for part in responses.parts])
    text = outputs.to_csv(outputs.flagged(scores, answers == 0), "respondent")
    if target is None:
        console.emit(text)
    else:
        outputs.write_files([target], {target.name: outputs.encoded(text)})
    for note in responses.notes:
        console.remark(in_shell_terms(note))
    console.show_warnings()


def _check(options: dict[str, Any]) -> None:
    """Refuse what is wrong whatever the data, which may take long to read."""
    if "n_factors" not in options and "pattern" not in options:
        raise InputError(
            "Give the number of factors: --factors 3, --factors 2-6 or --factors auto."
        )
    if "stability" in options:
        whole_number("stability", options["stability"], FEWEST_RESAMPLES)
    whole_number("plausible_values", options.get("plausible_values", 1))
    refuse_conflicts(checked(options))


def _summary(result: Fit, with_warnings: bool) -> str:
    results = results_of(result)
    notes = tuple(map(in_shell_terms, results.record.notes))
    warnings = tuple(map(in_shell_terms, results.record.warnings)) if with_warnings else ()
    return Fit(results.with_remarks(notes, warnings)).summary()
