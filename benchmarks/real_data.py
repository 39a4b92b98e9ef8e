"""The real data sets, which need R."""

import pandas as pd

import pybjme


def has_r() -> bool:
    """Whether psychTools' data can be loaded; says why not."""
    try:
        pybjme.r.load_data("ability", package="psychTools")
    except (ImportError, pybjme.r.RError) as error:
        print(f"Leaving out the real data and the peers: {error}")
        return False
    return True


def questionnaires() -> dict[str, tuple[pd.DataFrame, pd.DataFrame]]:
    """Answers as they come, with their authors' keys, from R's psychTools."""

    def load(name: str) -> pd.DataFrame:
        return pybjme.r.load_data(name, package="psychTools")

    def keyed(answers: pd.DataFrame, scales: dict) -> tuple[pd.DataFrame, pd.DataFrame]:
        scale_of = {item.removeprefix("-"): s for s, items in scales.items() for item in items}
        key = pd.get_dummies(pd.Series(scale_of)).astype(int)
        return answers[key.index].dropna(how="all").reset_index(drop=True), key

    spi, spi_keys, ability, moods = load("spi"), load("spi.keys"), load("ability"), load("msqR")
    affect = {
        "positive": "active alert attentive determined enthusiastic excited inspired interested "
        "proud strong",
        "negative": "afraid ashamed distressed guilty hostile irritable jittery nervous scared "
        "upset",
    }
    by_name = ability.columns.to_series().groupby(lambda item: item.split(".")[0]).groups
    return {
        "bfi": keyed(load("bfi"), load("bfi.keys")),
        "SPI, Big Five": keyed(spi, dict(list(spi_keys.items())[:5])),
        "SPI, facets": keyed(spi, dict(list(spi_keys.items())[5:])),
        "EPI": keyed(load("epi"), {scale: load("epi.keys")[scale] for scale in "ENL"}),
        "ability": keyed(ability, by_name),
        "PANAS items of msqR": keyed(
            moods[moods.time == 1], {s: t.split() for s, t in affect.items()}
        ),
    }


def on_their_factor(loadings: pd.DataFrame, key: pd.DataFrame) -> int:
    """How many items have their largest loading on the factor that they were written for."""
    sizes = pybjme.metrics.align(loadings, key).abs()
    return int(((sizes.idxmax(axis=1) == key.idxmax(axis=1)) & sizes.any(axis=1)).sum())


def off_key_zeros(loadings: pd.DataFrame, key: pd.DataFrame) -> float:
    """The share of the loadings on other scales' factors that are exactly zero."""
    return float((pybjme.metrics.align(loadings, key).to_numpy()[key == 0] == 0).mean())


def psych_loadings(answers: pd.DataFrame, n_factors: int) -> pd.DataFrame:
    """Those of `psych::fa` with minres and oblimin on polychoric correlations."""
    found = pybjme.r.compare(answers, n_factors, ("psych",), cuts=0.0)
    return next(iter(found.estimates.values())).standardized_loadings
