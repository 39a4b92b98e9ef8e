"""Data as users have them, with what each answer counts as."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from truth.model import draw_answers
from truth.sample import Sample

AWKWARD = ("text", "unused", "reversed", "floor", "keys", "booklets", "small groups", "eleven")
STRONG_DIF = "strong DIF"  # only for data with groups, and so never drawn
WORDS = ["Strongly disagree", "Disagree", "Neutral", "Agree", "Strongly agree"]


def design_for(awkward):
    """What `simulate` is given for these kinds of awkwardness."""
    design = {}
    if "text" in awkward:
        design["n_categories"] = len(WORDS)
    if "eleven" in awkward:
        design["n_categories"] = 11
    if "keys" in awkward:
        design["n_categories"] = 2
    if "booklets" in awkward:
        design |= {"n_respondents": 3000, "n_items": 48}
    if "small groups" in awkward:
        design |= {"n_respondents": 450, "n_items": 8, "n_factors": 1}
    return design


def _turned_round(intercepts, is_gpcm):
    """The intercepts (J, C − 1) of the same items, if their categories count from the top."""
    if is_gpcm:
        return np.pad(intercepts, [(0, 0), (1, 0)])[:, -2::-1] - intercepts[:, -1:]
    return -intercepts[:, ::-1]


def made_awkward(truth, awkward, is_gpcm, rng):
    """The simulation with other answers, which are category numbers, and other true items."""
    intercepts = truth.intercepts.to_numpy()
    asymptotes = np.zeros(len(intercepts)) if truth.guessing is None else truth.guessing.to_numpy()
    if "reversed" in awkward and truth.acquiescence is None:
        # A whole round of the factors at a time, so that each keeps most of its items' direction.
        turned = np.arange(len(truth.loadings)) // truth.loadings.filter(like="F").shape[1] % 3 == 1
        highest = truth.intercepts.shape[1]
        responses = truth.responses.mask(
            np.tile(turned, (len(truth.responses), 1)), highest - truth.responses
        )
        truth = replace(
            truth, responses=responses, loadings=truth.loadings.mul(1 - 2 * turned, axis=0)
        )
    else:
        turned = np.zeros(len(truth.loadings), bool)
    responses = truth.responses.astype(int)
    if "floor" in awkward:
        signs, drop = 1 - 2 * turned, 1 if is_gpcm or asymptotes.any() else 2.5
        eta = truth.scores.to_numpy() @ truth.loadings.to_numpy().T * signs - drop
        if truth.acquiescence is not None:
            eta += 0.5 * truth.acquiescence.to_numpy()[:, None]
        if truth.groups is not None:
            eta += truth.dif.loc[truth.groups].to_numpy()
        for row in [] if truth.facets is None else truth.facets.itertuples():
            eta[:, responses.columns.get_loc(row.item)] += (
                row.loading * truth.facet_scores[row.facet]
            )
        drawn = draw_answers(eta, intercepts, is_gpcm, asymptotes, rng)
        intercepts = intercepts - drop * (np.arange(1, intercepts.shape[1] + 1) if is_gpcm else 1)
        drawn = np.where(turned, truth.intercepts.shape[1] - drawn, drawn)
        is_careless = False if truth.careless is None else truth.careless.to_numpy()[:, None]
        responses[:] = np.where(is_careless, responses, drawn)
    if STRONG_DIF in awkward:
        # Two items widen the gaps between the groups' sums, as far as to change omega.
        shifts = 2 * np.sign(truth.group_means.loc[truth.groups].to_numpy()[:, :1])
        eta = truth.scores.to_numpy() @ truth.loadings.to_numpy()[:2].T + shifts
        responses.iloc[:, :2] = draw_answers(eta, intercepts[:2], is_gpcm, asymptotes[:2], rng)
    if "unused" in awkward and (highest := truth.intercepts.shape[1]) > 2:
        # The lowest, the highest and an inner category; and one that a single respondent chose.
        for j, (code, instead) in enumerate([(0, 1), (highest, highest - 1), (1, 2), (2, 1)], 3):
            column = responses.iloc[:, j]
            is_replaced = (column == code) & ((j < 6) | column.duplicated())
            responses.iloc[:, j] = column.mask(is_replaced, instead)
    responses = responses.astype(float)
    intercepts = np.where(turned[:, None], _turned_round(intercepts, is_gpcm), intercepts)
    truth = replace(truth, intercepts=0 * truth.intercepts + intercepts)
    if "booklets" in awkward:
        blocks = np.arange(responses.shape[1]) // (responses.shape[1] // 6)
        booklets = rng.integers(6, size=(len(responses), 1))
        responses = responses.mask((blocks - booklets) % 6 > 1)
    if "small groups" in awkward:
        # One in three of the last group stays, and two in three of the others.
        shares = np.where(truth.groups == truth.groups.cat.categories[-1], 0.4, 0.7)
        kept = rng.random(len(responses)) < shares
        return replace(truth, responses=responses[kept], groups=truth.groups[kept])
    return replace(truth, responses=responses)


def with_graded_items(truth, rng):
    """The simulation of a test with guessing, in which every fifth item has four categories."""
    items, responses = truth.responses.columns[4::5], truth.responses.copy()
    eta = truth.scores @ truth.loadings.loc[items].T
    intercepts = truth.intercepts.loc[items].to_numpy() / 2 + [1.2, 0, -1.2]
    responses[items] = draw_answers(eta.to_numpy(), intercepts, False, 0, rng)
    guessing = truth.guessing.mask(truth.guessing.index.isin(items), 0)
    return replace(truth, responses=responses.where(truth.responses.notna()), guessing=guessing)


@dataclass(eq=False)
class Case:
    """A call of `fit`, and what is true of its data. Every table has the fit's index."""

    data: pd.DataFrame
    options: dict
    answers: pd.DataFrame  # (N, J): the cells as the fit's `categories` spell them
    numbers: pd.DataFrame  # (N, J): what they count as
    ends: pd.DataFrame  # (2, J)
    columns: pd.DataFrame  # each respondent's group, weight, cluster, stratum and covariates
    loadings: pd.DataFrame
    n_factors: int
    is_true_model: bool
    scores: pd.DataFrame  # (N, K): the true ones
    bank: pd.DataFrame | None  # as in `Sample`
    blind_guess: float  # the chance of one, which is 0.2 unless a key shows the options

    @property
    def reading_of_items(self):
        return {
            name: self.options[name]
            for name in ("missing", "respondent", "long")
            if name in self.options
        }

    @property
    def design_effect(self):
        """Rows that are said to be frequencies are single respondents, and vary as those do."""
        weights = self.columns.weight
        return (weights**2).sum() / weights.sum() if "weights" in self.options else 1

    def sample_of(self, fit, is_plain=False):
        """The respondents of a fit. If it `is_plain`, without groups and covariates."""
        index, options = fit.scores.index, self.options
        columns, answers = self.columns.loc[index], self.answers.loc[index, fit.loadings.index]
        codes = [
            answers[item].map({code: c for c, code in enumerate(codes)}).fillna(-1)
            for item, codes in fit.categories.items()
        ]
        groups, covariates, design = np.zeros(len(index), int), np.zeros((len(index), 0)), None
        if "groups" in options and not is_plain:
            groups = fit.group_means.index.get_indexer(columns.group)
        if "covariates" in options and not is_plain:
            covariates = columns.filter(like="covariate").to_numpy(float)
        is_weighted = "weights" in options or "sampling_weights" in options
        weights = columns.weight.to_numpy(float) if is_weighted else np.ones(len(index))
        if {"sampling_weights", "clusters", "strata"} & set(options):
            weights, design = weights / weights.mean(), self.columns[["cluster", "stratum"]]
        numbers = self.numbers.loc[index, fit.loadings.index]
        ends, codes = self.ends[fit.loadings.index], np.array(codes, int).T
        bank = None if is_plain else self.bank
        return Sample(numbers, ends, codes, groups, covariates, weights, design, options, bank)


def as_written(responses, n_categories, awkward, options, rng):
    """The user's table, the `answers`, `numbers` and `ends` of `Case`, and any options."""
    low, high, added = 0, n_categories - 1, {}
    table = responses.copy()
    if "categories" in options:
        low, high = options["categories"][0], options["categories"][-1]
    ends = (
        pd.DataFrame([[low], [high]])
        .reindex(columns=[0] * table.shape[1])
        .set_axis(table.columns, axis=1)
    )
    if "categories" not in options and n_categories == 2:  # some may be graded items all the same
        ends.loc[1] = responses.max()
    answers = responses.copy()
    if isinstance(options.get("missing"), dict):
        for item, code in options["missing"].items():
            answers[item] = answers[item].mask(answers[item] == code)
            if code == ends[item].iloc[1]:
                ends.loc[1, item] = code - 1
    for item, right in options.get("key", {}).items():
        answers[item] = (1.0 * answers[item].isin(right)).where(answers[item].notna())
        ends[item] = [0, 1]
    numbers = answers
    if "text" in awkward:
        table = answers = responses.apply(lambda x: x.map(dict(enumerate(WORDS))))
        numbers, ends = numbers + 1, ends + 1
        added = {"categories": WORDS} if rng.random() < 0.5 else {}
    if "keys" in awkward:
        right = rng.integers(4, size=table.shape[1])
        chosen = np.where(responses == 1, right, (right + rng.integers(1, 4, responses.shape)) % 4)
        table[:] = np.where(responses.isna(), np.nan, chosen)
        table = table.apply(lambda x: x.map(dict(enumerate("ABCD"))))
        right[2] = (right[2] + 1) % 4  # a wrong key
        added = {"key": {item: "ABCD"[n] for item, n in zip(table, right, strict=True)}}
        numbers = answers = (1.0 * (table == pd.Series(added["key"]))).where(table.notna())
    for item in (options | added)["key"] if "omitted" in options else ():
        is_omitted = (answers[item] == 0) & (rng.random(len(table)) < 0.1)
        code = str(options["omitted"]) if "keys" in awkward else options["omitted"]
        table[item] = table[item].mask(is_omitted, code)
    return table, answers, numbers, ends, added
