"""A survey's design, to and from the fields of a stage.

`arrays(field=values, ...)` stores the values that are not None in the archive, and returns the
fields that name them. `saved.array(field, *shape)` reads one, and checks its shape.
"""

from typing import Any

import numpy as np

from pybjme._responses.survey import DESIGN, Survey
from pybjme._saving.archive import Arrays, Fields


def survey_to_json(survey: Survey | None, arrays: Arrays) -> dict[str, Any]:
    """Make the fields of each respondent's weight, cluster and stratum, under the options' names.

    The strata of any clusters that lost all their respondents are saved too.
    """
    return {} if survey is None else arrays(**survey.given, emptied_clusters=survey.emptied)


def survey_from_json(saved: Fields, n_respondents: int) -> Survey | None:
    """Read the respondents' sampling weights, clusters and strata; None if the fit has none."""
    kinds = {name: "f" if name == "sampling_weights" else "i" for name in DESIGN if name in saved}
    given: Any = {
        name: saved.array(name, n_respondents, kinds=kind) for name, kind in kinds.items()
    }
    if not all((values >= 0).all() for values in given.values()):
        raise ValueError("the survey's design is impossible")
    if given and "emptied_clusters" in saved:
        given["emptied"] = saved.array("emptied_clusters", None, kinds="i")
        if not np.isin(given["emptied"], given.get("strata", 0)).all():
            raise ValueError("an emptied cluster lies in no stratum")
    return Survey(**given) if given else None
