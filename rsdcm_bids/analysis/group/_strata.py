"""Splitting each person's rows into their mean and the differences between them."""

import numpy as np


class Stratum:
    """What is compared: rows within each person, or whole people with each other.

    Each person's rows are turned by Helmert's orthogonal matrix, over the rows that are present.
    The first slot then holds the mean and the others hold differences, from which anything that
    is constant in the person has gone. Within people, the differences are all that is kept.
    Between people they stay beside the mean, and adjust it for the conditions that someone missed.
    """

    def __init__(self, person: np.ndarray, within: bool) -> None:
        """`person` [row] numbers the people from 0."""
        self.within = within
        counts = np.bincount(person)
        self.filled = np.arange(counts.max()) < counts[:, None]
        self._row = np.zeros(self.filled.shape, int)
        self._row[self.filled] = np.argsort(person, kind="stable")
        self.n_people, self.n_slots = self.filled.shape
        self.compared = slice(None) if within else slice(0, 1)
        """The slots whose spread the tests are about."""

    def arrange(self, rows: np.ndarray) -> np.ndarray:
        """From [..., row] to [..., person, slot], with NaN where a person has no more rows."""
        return np.where(self.filled, rows[..., self._row], np.nan)

    def turn(self, values: np.ndarray, present: np.ndarray) -> np.ndarray:
        """Means and differences of `values` [..., person, slot]. Unused slots are zero."""
        values = np.where(present, values, 0.0)
        if self.n_slots == 1:
            return values
        earlier = np.cumsum(present, axis=-1)[..., :-1]
        total = np.cumsum(values, axis=-1)
        differences = values[..., 1:] - total[..., :-1] / np.maximum(earlier, 1)
        differences *= present[..., 1:] * np.sqrt(earlier / (earlier + 1))
        if self.within:
            return differences
        count = np.maximum(present.sum(axis=-1, keepdims=True), 1)
        return np.concatenate([total[..., -1:] / count, differences / np.sqrt(count)], axis=-1)

    def used(self, present: np.ndarray) -> np.ndarray:
        """Which slots of `turn`'s result hold something."""
        differences = present[..., 1:] & (np.cumsum(present, axis=-1)[..., :-1] > 0)
        if self.within:
            return differences
        return np.concatenate([present.any(axis=-1, keepdims=True), differences], axis=-1)

    def variance(self, variances: np.ndarray, present: np.ndarray) -> np.ndarray:
        """[..., person]: of a compared slot, from those of the rows [..., person, slot]."""
        count = np.maximum(present.sum(axis=-1), 1)
        return np.where(present, variances, 0.0).sum(axis=-1) / count ** (1 if self.within else 2)

    def turn_matrix(self, matrix: np.ndarray) -> np.ndarray:
        """From a complete [row, column] to [person, slot, column]."""
        return np.moveaxis(self.turn(self.arrange(matrix.T), self.filled), 0, -1)
