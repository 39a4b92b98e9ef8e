"""Every figure in the findings of a report, held against the fit."""

import html
import re

import numpy as np

NUMBER = r"(−?[\d,]*\.?\d+)"
RANGE = rf"(?:of |from )?{NUMBER}%?(?: to {NUMBER})?"
TEST = rf"[a-z ]*, χ²\({NUMBER}\) = {NUMBER}, ΔCFI = {NUMBER}"


def check_findings(page, ref):
    """`ref` is a `Reference`, whose fit the other checks have held against its truth."""
    fit, section = ref.fit, page[page.index('id="findings"') :].partition("</section>")[0]
    text = " ".join(html.unescape(re.sub(r"<[^>]*>", " ", section)).split())
    traits = fit.loadings.drop(columns="General", errors="ignore")
    n_loadings, omega = (traits != 0).sum(axis=1), fit.omega.omega.dropna()
    shares = {name: ref.answered(name)[0] for name in fit.loadings}
    partial = [name for name, share in shares.items() if share < 0.8]
    unusual = (fit.person_fit.p_value.dropna() < 0.01).mean()

    def ends(values):
        return [values.min(), values.max()]

    def widest():
        """The factor and the two groups that are furthest apart, of all such."""
        means = fit.group_means.stack(future_stack=True).dropna()
        gaps = {
            (k, g, h): means[g, k] - means[h, k]
            for g, k in means.index
            for h, m in means.index
            if k == m
        }
        return max(gaps, key=gaps.get)

    def gap():
        factor, high, low = widest()
        assert re.search(
            rf"most on {factor}, .* of '?{high}'? exceeds that of '?{low}'? by", whole_text
        )
        about_means = re.findall("means of (.*?) are not (?:well )?identified", str(fit.warnings))
        named = " ".join(about_means)
        in_doubt = [g for g in (high, low) if f"{factor} in {g}'" in named]
        if caveat := re.search(
            r"That difference is in doubt, .*? identified in (.*?)\.", whole_text
        ):
            shown = caveat[1].replace("'", "").split(" and ")
            # A warning names at most twelve means.
            assert shown == list(map(str, in_doubt)) or " more" in named
        else:
            assert not in_doubt
        return [fit.group_means[factor][high] - fit.group_means[factor][low]]

    def gap_error():
        factor, *groups = widest()
        errors = fit.group_means_se.loc[groups, factor]
        assert errors.min() == 0
        return [errors.max()]

    def impact():
        sizes = fit.dif_impact.abs().stack(future_stack=True)
        group, factor = sizes.idxmax()
        assert re.search(rf", that of {factor} in '?{group}'?\.", whole_text)
        return [sizes.max()]

    whole_text = text
    # The limits that judge each figure of a sentence, by words that are in its pattern.
    limits = {
        "invariance fails": [(), (), (-0.01,)],
        "raises the CFI": [(0,)],
        "SRMR": [(0.08, 0.1)],
        r"reliability \(omega": [(0.7,), (0.7,)],
        "RMSEA": [(), ()] if "Its RMSEA" in text else [(0.06, 0.08), (0.9, 0.95)],
    }
    knowing = "knowing the answers to " if (fit.item_types == "3pl").any() else ""
    explained = f"{knowing}{NUMBER} items"
    expected = {
        rf"differ most on .*? by {NUMBER} (?:standard deviations|in the model's units)": gap,
        rf"\(standard error {NUMBER}\)": gap_error,
        rf"DIF moves a mean by at most {NUMBER}, that of .*?\.(?: |$)": impact,
        **{
            rf"{model.title()} invariance fails: {TEST}": lambda model=model: fit.invariance().loc[
                model, ["lr_df", "lr_chi_square", "delta_cfi"]
            ]
            for model in ("metric", "scalar")
        },
        rf"raises the CFI by {NUMBER}": lambda: [fit.invariance().delta_cfi["partial"]],
        rf"SRMR {NUMBER}": lambda: [fit.srmr],
        rf"{NUMBER} factors? explains? {NUMBER}% of the variance of {explained}": lambda: [
            fit.n_factors,
            100 * fit.communalities.mean(),
            len(fit.loadings),
        ],
        rf"{NUMBER} load on one (?:group )?factor and {NUMBER} on several": lambda: [
            (n_loadings == 1).sum(),
            (n_loadings > 1).sum(),
        ],
        rf"{NUMBER} facets?, with {NUMBER} items": lambda: [
            fit.facets.facet.nunique(),
            len(fit.facets),
        ],
        rf"RMSEA (?:is )?{NUMBER},? (?:and its )?CFI {NUMBER}": lambda: fit.fit_indices[
            ["rmsea", "cfi"]
        ],
        rf"reliability \(omega\) {RANGE}": lambda: ends(omega),
        rf"answered {NUMBER}% of the items": lambda: [
            100 * sum(map(shares.get, partial)) / len(partial)
        ],
        rf"factor scores have a reliability {RANGE}": lambda: ends(fit.reliability[partial]),
        rf"covariates explain {RANGE}%?": lambda: ends(100 * fit.r_squared),
        rf"In {NUMBER} resamples, {NUMBER} of the {NUMBER} loadings": lambda: [
            (n := ref.sample.options["stability"]),
            fit.loadings.size - len(fit.stability(n).doubtful),
            fit.loadings.size,
        ],
        rf"See the {NUMBER} warnings?": lambda: [len(fit.warnings)],
        rf"{NUMBER}% of the respondents have an unusual .*? about {NUMBER}%": lambda: [
            100 * unusual,
            1,
        ],
    }
    assert ("(omega)" in text) == ref.omega.omega.notna().any()
    assert ("Respondents answered" in text) == bool(partial)
    for pattern, figures in expected.items():
        if found := re.search(pattern, text):
            shown = [figure or found[1] for figure in found.groups()]
            judges = next((v for k, v in limits.items() if k in pattern), [()] * len(shown))
            for figure, value, its_limits in zip(shown, figures(), judges, strict=True):
                digits = len(figure.partition(".")[2])
                number = float(figure.replace(",", "").replace("−", "-"))
                assert abs(number - value) <= 0.51 * 10**-digits, (found[0], value)
                for limit in its_limits:
                    assert np.sign(number - limit) == np.sign(value - limit), (found[0], value)
            text = text.replace(found[0], "")

    def weak_items():
        loadings = fit.standardized_loadings
        largest = loadings.apply(lambda row: row[row.abs().idxmax()], axis=1)
        is_scored = largest.index.isin(list(fit.key)) | (fit.item_types == "3pl")
        return largest.index[(largest.where(is_scored, largest.abs()) < 0.2) & (largest != 0)]

    named = {
        "Items that do not discriminate": weak_items,
        "Items that load on no factor": lambda: fit.loadings.index[(fit.loadings == 0).all(axis=1)],
        r"Items that work differently in some group \(DIF\)": lambda: fit.dif.sort_values(
            "effect_size", key=abs, ascending=False
        )["item"].unique(),
        "Items whose answers depart from the model's curve": lambda: (
            fit.item_fit.query("p_adjusted < 0.05 and rmsd >= 0.05").index
        ),
        "Pairs that share more than the factors explain": lambda: [
            f"{row.item_1} with {row.item_2}"
            for row in fit.local_dependence.query("p_adjusted < 0.05").itertuples()
            if abs(row.correlation) >= 0.2
        ],
        r"Factors whose sum score has an omega under 0\.7[^:]*": lambda: omega.index[omega < 0.7],
    }
    for heading, names in named.items():
        if found := re.search(rf"{heading}: (.*?)(?: and (?:at least )?(\d+) more)?\.", text):
            names = list(names())
            assert found[1].split(", ") == names[:4]
            assert int(found[2] or 0) == len(names[4:])
            text = text.replace(found[0], "")
    text = re.sub(r"That difference is in doubt, .*?\.", "", text)  # `gap` checked its groups
    # This one is a rough forecast for another model, which the tests of facets check.
    text = re.sub(r"put a reliability off by about [\d.]+", "", text)
    assert not re.search(r"(?<![A-Za-z\d])\d", text), f"A figure has no check: {text}"
