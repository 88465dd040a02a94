"""Whether a design can be estimated, and if not, which term is the cause."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from rsdcm_bids._errors import InputError

MIN_SPARE_PEOPLE = 2
"""People needed beyond the design's columns. With fewer there is no spread to judge effects by."""
MIN_PEOPLE = 1 + MIN_SPARE_PEOPLE
"""For the mean alone."""
COLLINEAR = 1e-4
"""A column is collinear when the others leave less than this share of its standard deviation."""
FULL_LEVERAGE = 1 - 1e-6
"""At a leverage of one, the model passes through a person's value whatever it is."""


def check_size(n_people: int, n_columns: int) -> None:
    if n_people < n_columns + MIN_SPARE_PEOPLE:
        raise InputError(
            f"This design needs at least {n_columns + MIN_SPARE_PEOPLE} people, and "
            f"{n_people} can be analysed. Fit more people"
            f"{' or use fewer variables' if n_columns > 1 else ''}."
        )


def find_obstacle(
    turned: np.ndarray, owners: Sequence[str], people: Sequence[str], n_new: int
) -> str | None:
    """Why the last `n_new` columns of `turned` [person, slot, column] cannot join the others.

    `owners` names each column's term.
    """
    flat = turned.reshape(-1, turned.shape[-1])
    flat = flat / np.maximum(np.linalg.norm(flat, axis=0), np.finfo(float).tiny)
    for index in range(flat.shape[1] - n_new, flat.shape[1]):
        shares = np.linalg.lstsq(flat[:, :index], flat[:, index])[0]
        if np.linalg.norm(flat[:, index] - flat[:, :index] @ shares) < COLLINEAR:
            partners = compress(owners, np.abs(shares) > COLLINEAR)
            others = [repr(name) for name in dict.fromkeys(partners) if name != owners[index]]
            if not others:
                return f"{owners[index]!r} has levels that cannot be compared with the rest"
            return (
                f"the design is collinear: {owners[index]!r} follows from "
                f"{' and '.join(others)}, so their effects cannot be told apart"
            )
    basis = np.linalg.qr(flat)[0].reshape(turned.shape)
    leverage = np.linalg.norm(basis, ord=2, axis=(1, 2)) ** 2
    if leverage.max() > FULL_LEVERAGE:
        return (
            f"{owners[-1]!r} rests on sub-{people[leverage.argmax()]} alone, so there is no "
            "spread between people to judge it by"
        )
    return None


def inflation_by_others(turned: np.ndarray) -> np.ndarray:
    """[column]: the factor by which the other columns raise each one's standard error."""
    flat = turned.reshape(-1, turned.shape[-1])
    return np.linalg.norm(np.linalg.pinv(flat / np.linalg.norm(flat, axis=0)), axis=1)
