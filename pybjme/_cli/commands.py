"""What each command does.

`flags` is the parsed command line, and `options` the dict of those that were given, under their
names in the library.
"""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from pybjme._api.bank import Bank, calibration_of, item_bank
from pybjme._api.comparing import compare_fits
from pybjme._api.exploring import explore as explore_levels
from pybjme._api.fit import Fit, fit_of, load
from pybjme._api.fitting import fit as fit_fast
from pybjme._api.fixed import as_calibration
from pybjme._api.model_sources import is_syntax, named_model
from pybjme._api.published import fit_published
from pybjme._api.reading import reading_for_fit
from pybjme._api.saved_files import is_table, model_path
from pybjme._cli import inputs, outputs
from pybjme._cli.console import Console, in_shell_terms
from pybjme._cli.models import open_models
from pybjme._errors import InputError
from pybjme._fitting.resampling import FEWEST_RESAMPLES
from pybjme._option_table import (
    CHANGE,
    CHANGE_ON_A_BANK,
    FLAGS,
    ITEM_TABLE,
    LINK,
    READING,
    SCORE_TABLE,
    SCORES,
    SHORT_FORM,
    checked_options,
    refuse_conflicts,
)
from pybjme._options import whole_number
from pybjme._paths import as_path
from pybjme._responses import Responses, read_responses
from pybjme._responses.like import read_for_bank
from pybjme._responses.selection import selected_items
from pybjme._result.assessment import describe_model_fit
from pybjme._result.fit import results_of
from pybjme._result.new_respondents import read_answers_only, read_for_fit
from pybjme._result.short_form import lengths_as_text
from pybjme._saving.banks import bank_to_bytes, refuse_foreign_ending


def fit(flags: Namespace, console: Console) -> None:
    """Check what can be checked, fit, print the summary and write the folder."""
    options = inputs.given(flags)
    if "factor_cov" in options:
        options["factor_cov"] = inputs.read_factor_cov(flags.factor_cov)
    if isinstance(flags.facets, str):
        options["facets"] = inputs.read_facets(flags.facets)
    model_file = None
    if flags.model is not None:
        model_file = None if is_syntax(flags.model) else model_path(flags.model)
        options["model"] = named_model(model_file or flags.model)
    _check(options)
    if "plausible_values" in options and flags.out is None:
        raise InputError("--plausible-values writes a file. Give its folder with --out.")
    folder = None if flags.out is None else as_path(flags.out)
    sources = [flags.file, flags.pattern, flags.factor_cov, flags.labels]
    if isinstance(flags.facets, str):
        sources.append(flags.facets)
    if model_file is not None:
        sources.append(str(model_file))
    if flags.fixed is not None:
        sources.append(str(model_path(flags.fixed)))
        options["fixed"] = _fixed_bank(model_path(flags.fixed))
    if folder is not None:
        paths = outputs.folder_paths(folder)
        outputs.check_files(paths, flags.overwrite, sources)
    responses = _read(flags, options)
    if "pattern" in options:
        options["pattern"] = inputs.read_pattern(flags.pattern, responses)
    console.show_warnings()
    estimate: Any = fit_published if options.pop("published", False) else fit_fast
    n_resamples = options.pop("stability", None)
    n_draws = options.pop("plausible_values", None)
    with inputs.cluster(flags.client) as client:
        if client is not None:
            options["client"] = client
        result = estimate(responses, **options)
        console.show(_for_the_shell(result, with_warnings=False).summary())
        if n_resamples is not None:
            repeating = {name: options[name] for name in ("seed", "progress") if name in options}
            console.show(f"\n{result.stability(n_resamples, **repeating)!r}")
        if folder is not None:
            files = outputs.fit_files(result, _for_the_shell(result, with_warnings=True))
            if n_draws is not None:
                seed = options.get("seed", 0)
                files[outputs.PLAUSIBLE] = outputs.plausible_file(result, n_draws, seed)
            # A long fit leaves time for another run to have filled the folder.
            outputs.check_files(paths, flags.overwrite, sources)
            outputs.write_files(paths, files)
            if outputs.FIT_INDICES in files:
                console.show(f"\n{describe_model_fit(result)}")
            console.show(f"\nWrote the model, the tables and {folder / outputs.REPORT}")
    console.show_warnings()


def score(flags: Namespace, console: Console) -> None:
    """Print or write a file's factor scores, sum scores or plausible values under a model."""
    paths, target = _files(flags, [flags.saved], flags.file)
    options = inputs.given(flags, (*SCORES, *ITEM_TABLE))
    (model,) = open_models(paths, options)
    _refuse_unfit_scores(flags, model)
    n_draws = options.pop("plausible_values", None)
    seed = options.pop("seed", 0)
    if flags.sums and isinstance(model, Fit):
        share = {} if flags.min_answered is None else {"min_answered": flags.min_answered}
        sums = model.sum_scores(flags.file, **share, **options)
        _put(outputs.to_csv(sums, "respondent"), target, console)
        console.show_warnings()
        return
    how = {name: options.pop(name) for name in ("method", "scale") if name in options}
    answers_only = options.pop("answers_only", False)
    if isinstance(model, Bank):  # whose scores always depend on the answers alone
        items = options.pop("items", None)
        responses = read_for_bank(flags.file, calibration_of(model).codebook, items, **options)
        scores = model.score(responses, se=flags.se, items=items, **how)
    else:
        read = read_answers_only if answers_only else read_for_fit
        responses = read(results_of(model).record, flags.file, **options)
        if n_draws is None:
            # With waves the facets are the items' stable parts, which one occasion cannot show.
            scores = model.score(
                responses,
                se=flags.se,
                answers_only=answers_only,
                styles=True,
                facets=not model.waves,
                **how,
            )
        else:
            n_draws = whole_number("plausible_values", n_draws)
            scores = outputs.wide(model.plausible_values(n_draws, data=responses, seed=seed))
    # A missing answer has the code 0, so a row's codes sum to 0 only if it has no answer.
    code_sums = np.concatenate([part.load().sum(axis=1) for part in responses.parts])
    _put(outputs.to_csv(outputs.flagged(scores, code_sums == 0), "respondent"), target, console)
    for note in responses.notes:
        console.remark(in_shell_terms(note))
    console.show_warnings()


def _refuse_unfit_scores(flags: Namespace, model: Fit | Bank) -> None:
    """Refuse the flags of `pybjme score` that do not go together, or that need a fit."""
    if flags.waves is not None:
        raise InputError(f"`pybjme score` takes no --waves. Leave it out. {CHANGE_ON_A_BANK}")
    of_scores = ("se", "method", "scale", "answers_only")
    for name, others in (
        ("plausible_values", ("sums", *of_scores)),
        ("sums", (*of_scores, "items")),
    ):
        if getattr(flags, name) is None:
            continue
        if isinstance(model, Bank):
            raise InputError(f"{FLAGS[name]} needs a fit, and {flags.saved} is a bank of items.")
        if clashing := [other for other in others if getattr(flags, other) not in (None, False)]:
            other = FLAGS.get(clashing[0], "--se")
            raise InputError(f"{FLAGS[name]} and {other} cannot be combined. Leave one out.")
    if flags.plausible_values is not None and isinstance(model, Fit) and model.waves:
        raise InputError(
            "A fit with --waves has plausible values only for its own respondents. Give "
            "--plausible-values to `pybjme fit`."
        )
    if flags.min_answered is not None and not flags.sums:
        raise InputError("--min-answered needs --sums. Add it, or leave --min-answered out.")


def change(flags: Namespace, console: Console) -> None:
    """Print or write each respondent's change on the scale of a bank, or of a fit's bank."""
    paths, target = _files(flags, [flags.saved], flags.file)
    options = inputs.given(flags, (*CHANGE, *ITEM_TABLE))
    (model,) = open_models(paths, options)
    _put(
        outputs.to_csv(item_bank(model).change(flags.file, **options), "respondent"),
        target,
        console,
    )
    console.show_warnings()


def score_table(flags: Namespace, console: Console) -> None:
    """Print or write the score and its error for each sum of the answers."""
    paths, target = _files(flags, [flags.saved])
    options = inputs.given(flags, (*SCORE_TABLE, *ITEM_TABLE))
    (model,) = open_models(paths, options)
    if "reverse" in options:
        options["reverse"] = [items for items in flags.reverse if items]
    if "nodes" in options:
        if len(flags.nodes) != 3 or flags.nodes[2] < 3 or not flags.nodes[2].is_integer():
            raise InputError("--nodes takes the lowest, the highest and their number: -4,4,161.")
        options["nodes"] = np.linspace(flags.nodes[0], flags.nodes[1], int(flags.nodes[2]))
    _put(outputs.to_csv(model.score_table(**options), "sum"), target, console)
    console.show_warnings()


def bank(flags: Namespace, console: Console) -> None:
    """Print the bank of a fit or a table, without any dropped items, and save it."""
    paths, target = _files(flags, [flags.saved])
    (model,) = open_models(paths, inputs.given(flags, ITEM_TABLE))
    whole = item_bank(model)
    is_dropped = selected_items(whole.items, flags.drop, "drop")
    kept = whole.drop([whole.items[j] for j in np.flatnonzero(is_dropped)])
    _put_bank(kept, repr(kept), flags, target, console)


def link(flags: Namespace, console: Console) -> None:
    """Print the link of one bank to the scale of another, and save the bank that it gives."""
    paths, target = _files(flags, [flags.saved, flags.target])
    options = inputs.given(flags, (*LINK, *ITEM_TABLE))
    moving, fixed = open_models(paths, options)
    found = item_bank(moving).link(fixed, **options)
    _put_bank(found.bank, f"{found!r}\n\n{found.bank!r}", flags, target, console)


def _put_bank(
    made: Bank, description: str, flags: Namespace, target: Path | None, console: Console
) -> None:
    """Print a bank's `description`, and save it. A CSV file and `--out -` get its table instead."""
    as_table = flags.out == "-" or (target is not None and target.suffix.lower() == ".csv")
    if target is not None and not as_table:
        refuse_foreign_ending(target)
    if flags.out != "-":
        console.show(description)
    if as_table:
        _put(outputs.to_csv(made.item_parameters, "item"), target, console)
    elif target is not None:
        outputs.write_files([target], {target.name: bank_to_bytes(calibration_of(made))})
    console.show_warnings()


def explore(flags: Namespace, console: Console) -> None:
    """Print the solutions from one factor upward, and write their tables and their picture."""
    options = inputs.given(flags)
    folder = None if flags.out is None else as_path(flags.out)
    refuse_conflicts(checked_options(options))
    paths = [folder / name for name in outputs.OF_LEVELS] if folder else []
    if paths:
        outputs.check_files(paths, flags.overwrite, (flags.file, flags.labels))
    responses = _read(flags, options)
    with inputs.cluster(options.pop("client", None)) as client:
        levels = explore_levels(responses, flags.max_factors, client=client, **options)
    console.show(repr(levels))
    if paths:
        outputs.write_files(paths, outputs.level_files(levels))
        console.show(f"\nWrote the tables and {paths[0]}")
    console.show_warnings()


def compare(flags: Namespace, console: Console) -> None:
    """Print the table that compares saved models, and write it if --out names a file."""
    paths, target = _files(flags, flags.saved)
    table = compare_fits(*map(load, paths), names=flags.saved)
    shown = table.fillna({"against": ""}).to_string(float_format="{:.3f}".format, na_rep="")
    console.show(shown)
    if target is not None:
        _put(outputs.to_csv(table, "fit"), target, console)
    console.show_warnings()


def short_form(flags: Namespace, console: Console) -> None:
    """Print short forms of a model's scales, and write their table if --out names a file."""
    if flags.n_items is None:
        raise InputError("Give the number of items for each factor, as in --length 4.")
    paths, target = _files(flags, [flags.saved])
    options = inputs.given(flags, (*SHORT_FORM, *ITEM_TABLE))
    (model,) = open_models(paths, options)
    form = model.short_form(**options)
    console.show(repr(form))
    if target is not None:
        _put(outputs.to_csv(lengths_as_text(form), None), target, console)
    console.show_warnings()


def _read(flags: Namespace, options: dict[str, Any]) -> Responses:
    """Read the responses from the command's file. The options for reading leave `options`."""
    if "labels" in options:
        options["labels"] = inputs.read_labels(flags.labels)
    reading = {name: options.pop(name) for name in READING if name in options}
    if (named := options.get("model")) is not None:
        # The model decides which columns are read, and all those are then fitted.
        options["items"] = "*"
    bank = as_calibration(options["fixed"]) if "fixed" in options else None
    reading = reading_for_fit(reading, flags.file, named, bank, options.get("item_type"))
    return read_responses(flags.file, **reading)


def _fixed_bank(path: Path) -> Bank:
    """The bank that --fixed names. A table is refused, since the flags here describe the data."""
    if is_table(path):
        raise InputError(
            f"--fixed takes a saved bank or fit, and {path} is neither. Make a bank of a table of "
            "items with `pybjme bank`."
        )
    return item_bank(load(path))


def _files(
    flags: Namespace, saved: list[str], *other_inputs: str
) -> tuple[list[Path], Path | None]:
    """The files of the `saved` models, and the file that --out names or None for standard output.

    A folder stands for the model in it. The output is checked: it must be writable, and be neither
    a model nor one of the `other_inputs`.
    """
    paths = [model_path(name) for name in saved]
    target = None if flags.out in (None, "-") else as_path(flags.out)
    if target is not None:
        sources = (*map(str, paths), getattr(flags, "factor_cov", None), *other_inputs)
        outputs.check_files([target], flags.overwrite, sources)
    return paths, target


def _put(table: str, target: Path | None, console: Console) -> None:
    """Write the text of a table to the file `target`, or to standard output if that is None."""
    if target is None:
        console.emit(table)
    else:
        outputs.write_files([target], {target.name: outputs.encoded(table)})


def _check(options: dict[str, Any]) -> None:
    """Refuse what is wrong whatever the data, which may take long to read."""
    if not {"n_factors", "pattern", "model", "fixed"} & set(options):
        raise InputError(
            "Give the number of factors: --factors 3, --factors 2-6 or --factors auto."
        )
    if "stability" in options:
        whole_number("stability", options["stability"], FEWEST_RESAMPLES)
    whole_number("plausible_values", options.get("plausible_values", 1))
    refuse_conflicts(checked_options(options))


def _for_the_shell(result: Fit, with_warnings: bool) -> Fit:
    """A copy of the fit, in whose notes and any warnings the options are spelled as flags."""
    results = results_of(result)
    notes = tuple(map(in_shell_terms, results.record.notes))
    warnings = tuple(map(in_shell_terms, results.record.warnings)) if with_warnings else ()
    return fit_of(results.with_remarks(notes, warnings))
