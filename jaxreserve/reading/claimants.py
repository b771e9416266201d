"""The claimants of a book in which some claims have several: each one's report, covariates and closings."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxreserve.portfolio.tables import Tables, sorting
from jaxreserve.reading.layouts import History
from jaxreserve.reading.rows import ClaimRows


def with_claimants(
    tables: Tables, rows: ClaimRows, history: History, covariates: pd.DataFrame, read: Callable[[ClaimRows], History]
) -> Tables:
    """``read`` is the layout's reader. It is run again, with each claimant in the place of a claim."""
    if len(rows.claimant.categories) + rows.claimant.isna().any() < 2:
        return tables
    _, example, file = np.unique(rows.group(by_coverage=False), return_index=True, return_inverse=True)
    if len(example) == len(rows.ids):
        return tables
    own, claim, claimant = read(replace(rows, claim=file)), rows.claim[example], rows.claimant[example]
    order = sorting(file, history.row_time)
    first = order[np.diff(file[order], prepend=-1) != 0]
    whose = own.statuses["claim"].to_numpy()
    return replace(
        tables,
        claimants=pd.DataFrame({"claim": claim, "time": own.known, "claimant": claimant, "report": own.report}),
        claimant_covariates=covariates.iloc[first],
        claimant_statuses=own.statuses.assign(claim=claim[whose], claimant=claimant[whose]),
    )
