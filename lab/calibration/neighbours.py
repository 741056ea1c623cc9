"""How far a search by embeddings finds the same inputs, when its query travelled in a lossy way."""

from collections.abc import Mapping, Sequence

import numpy as np

from ...models.answers.embedding import directions
from ...stages.specs import Array

COUNT = 5


def share_kept(exact: Sequence[Array], queries: Mapping[int, Array]) -> float:
    """The share of each query's `COUNT` nearest other inputs that its exact vector has too.

    `exact` holds every input's vectors, which are what is searched, and `queries` the lossy ones of some inputs.
    """
    index = np.nan_to_num(directions(np.concatenate(exact)))
    owners = np.repeat(np.arange(len(exact)), [len(rows) for rows in exact])

    def nearest(rows: Array, owner: int) -> Array:
        cosines = np.nan_to_num(directions(rows)) @ index.T
        cosines[:, owners == owner] = -np.inf
        return np.argsort(-cosines, kind="stable")[:, :COUNT]

    shares = [
        np.isin(found, expected).mean()
        for owner, rows in queries.items()
        for found, expected in zip(nearest(rows, owner), nearest(exact[owner], owner), strict=False)
    ]
    return float(np.mean(shares))
