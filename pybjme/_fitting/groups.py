"""Groups within a fit: what the user must be told about them."""

import numpy as np

from pybjme._errors import DataWarning, FitWarning, InputError
from pybjme._fitting.diagnosis import Finding
from pybjme._responses import Responses
from pybjme._result.record import Record
from pybjme._wording import arg, listing, show


def refuse_empty_groups(responses: Responses, sizes: np.ndarray) -> None:
    """A group whose members have no answers or no weight has no means."""
    if responses.groups is None:
        return
    if not sizes.all():
        empty = listing(np.array(responses.groups.labels, object)[sizes == 0])
        raise InputError(
            f"Nobody with a positive weight answered anything in the group {empty}. Remove its "
            "rows, or merge it with another."
        )


def about_groups(record: Record) -> list[Finding]:
    """Warnings for small groups, and for means that too few equal items hold in place."""
    grouping, parameters, control = record.grouping, record.parameters, record.control
    if grouping is None:
        return []
    labels, findings = grouping.groups.labels, list[Finding]()
    fewest = control.smallest_group
    if small := [
        f"{show(labels[g])} ({n:.3g})" for g, n in enumerate(grouping.sizes) if n < fewest
    ]:
        message = (
            f"Some groups have fewer than {fewest} respondents: {', '.join(small[:12])}"
            f"{' and more' if small[12:] else ''}. Their covariances are poorly estimated, and "
            "their DIF will mostly be missed. Merge them, and let the reference be a large group."
        )
        findings.append((message, DataWarning))
    squares = parameters.traits.standardized**2
    shares = (parameters.dif[:, :, -1] != 0) @ squares / np.maximum(squares.sum(axis=0), 1e-12)
    is_held = record.settings.get("anchors", 0) >= parameters.n_traits
    if not is_held and (doubtful := np.argwhere(shares > control.most_differing).tolist()):
        pairs = [f"{record.factors[k]} in {labels[g]}" for g, k in doubtful]
        message = (
            f"So many items differ between the groups that the means of {listing(pairs)} are not "
            "well identified: the other items could be the ones that differ. Name items that are "
            f"known to be equal with {arg.anchors}."
        )
        findings.append((message, FitWarning))
    return findings
