"""`pybjme fit` and `pybjme score`."""

from argparse import Namespace

import numpy as np

from pybjme._api.fit import Fit, load
from pybjme._api.fitting import fit as fit_fast
from pybjme._api.published import fit_published
from pybjme._cli import inputs, outputs
from pybjme._cli.console import Console, in_shell_terms
from pybjme._errors import InputError
from pybjme._fitting.resampling import FEWEST_RESAMPLES
from pybjme._options import whole_number
from pybjme._paths import as_path
from pybjme._responses import read_responses
from pybjme._result.assessment import describe_model_fit
from pybjme._result.fit import results_of
from pybjme._result.scoring import read_for

_NOT_PUBLISHED = (
    "no_refine",
    "pattern",
    "min_loading",
    "tol",
    "scheduler",
    "factor_criterion",
    "response_styles",
    "general_factor",
    "item_type",
    "item_type_in",
    "stability",
    "groups",
    "reference",
    "no_dif",
    "anchors",
)


def fit(options: Namespace, console: Console) -> None:
    """Check what can be checked, fit, print the summary and write the folder."""
    _check_fit_options(options)
    folder = None if options.out is None else as_path(options.out)
    sources = (options.file, options.pattern, options.factor_cov, options.labels)
    if folder is not None:
        outputs.check_folder(folder, options.overwrite, sources)
    responses = read_responses(
        options.file,
        items=options.items,
        weights=options.weights,
        categories=inputs.categories(options),
        key=inputs.key(options),
        labels=inputs.read_labels(options.labels),
        **inputs.reading_options(options),
    )
    pattern = None if options.pattern is None else inputs.read_pattern(options.pattern, responses)
    n_factors = options.factors
    if n_factors is None and pattern is not None:
        n_factors = pattern.shape[1]
    settings = inputs.given(
        penalty=options.penalty,
        refine=False if options.no_refine else None,
        factor_cov=inputs.read_factor_cov(options.factor_cov),
        pattern=pattern,
        factor_criterion=options.factor_criterion,
        response_styles=options.response_styles,
        general_factor=options.general_factor,
        item_type=inputs.item_type(options),
        reference=options.reference,
        dif=False if options.no_dif else None,
        anchors=options.anchors,
        min_loading=options.min_loading,
        n_starts=options.starts,
        tol=options.tol,
        seed=options.seed,
        threads=options.threads,
        progress=options.progress,
    )
    console.show_warnings()
    with inputs.cluster(options.scheduler) as client:
        if options.published:
            result = fit_published(responses, n_factors, **settings)
        else:
            result = fit_fast(responses, n_factors, client=client, **settings)
        console.show(_summary(result, with_warnings=False))
        if options.stability is not None:
            repeating = inputs.given(seed=options.seed, progress=options.progress)
            console.show(f"\n{result.stability(options.stability, **repeating)!r}")
        if folder is not None:
            files = outputs.fit_files(result, _summary(result, with_warnings=True))
            # A long fit leaves time for another run to have filled the folder.
            outputs.check_folder(folder, options.overwrite, sources)
            outputs.write_folder(folder, files)
            if outputs.FIT_INDICES in files:
                console.show(f"\n{describe_model_fit(result)}")
            console.show(f"\nWrote the model, the tables and {folder / outputs.REPORT}")
    console.show_warnings()


def score(options: Namespace, console: Console) -> None:
    """Score a file with a saved model."""
    path = as_path(options.model)
    if path.is_dir():
        path /= outputs.MODEL
    target = None if options.out in (None, "-") else as_path(options.out)
    if target is not None:
        outputs.check_files([target], options.overwrite, (str(path), options.file))
    model = load(path)
    responses = read_for(results_of(model).record, options.file, **inputs.reading_options(options))
    scores = model.score(responses, se=options.se, styles=True)
    answers = np.concatenate([part.load().sum(axis=1) for part in responses.parts])
    text = outputs.to_csv(outputs.flagged(scores, answers == 0), "respondent")
    if target is None:
        console.emit(text)
    else:
        outputs.write_files(target.parent, {target.name: outputs.encoded(text)})
    for note in responses.notes:
        console.remark(in_shell_terms(note))
    console.show_warnings()


def _check_fit_options(options: Namespace) -> None:
    if options.factors is None and options.pattern is None:
        raise InputError(
            "Give the number of factors: --factors 3, --factors 2-6 or --factors auto."
        )
    if options.stability is not None:
        whole_number("stability", options.stability, FEWEST_RESAMPLES)
        if options.no_refine:
            raise InputError("--stability needs the refinement. Drop --no-refine.")
    if options.no_dif and options.groups is None and not options.published:
        raise InputError("--no-dif needs groups. Give --groups, or leave --no-dif out.")
    if not options.published:
        return
    for name in _NOT_PUBLISHED:
        if getattr(options, name) is not None:
            flag = "--" + name.replace("_", "-")
            raise InputError(f"{flag} is no part of the --published protocol. Drop one of the two.")
    if not isinstance(options.factors, int):
        raise InputError("--published does not choose the number of factors. Give one number.")


def _summary(result: Fit, with_warnings: bool) -> str:
    results = results_of(result)
    notes = tuple(map(in_shell_terms, results.record.notes))
    warnings = tuple(map(in_shell_terms, result.warnings)) if with_warnings else ()
    return Fit(results.with_remarks(notes, warnings)).summary()
