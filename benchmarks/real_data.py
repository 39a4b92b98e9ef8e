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


def on_their_factor(loadings: pd.DataFrame, key: pd.DataFrame) -> int:
    """How many items have their largest loading on the factor that they were written for."""
    main = pybjme.metrics.align(loadings.abs(), key).idxmax(axis=1)
    return int((main == key.idxmax(axis=1)).sum())
