"""A label's accuracy, as smooth functions of the table of true class × label."""

from dataclasses import dataclass

import numpy as np

from .._utils.linalg import TINY, Array

BY_CLASS = ["sensitivity", "specificity", "PPV", "NPV"]
OVERALL = ["accuracy", "kappa"]


@dataclass(frozen=True)
class Measures:
    """Those of `BY_CLASS` for each class against the rest, and then those of `OVERALL`.

    A table may be of several misclassified columns at once, so its rows and columns are mapped to
    this label's classes. An answer that is no class counts against sensitivity and specificity.
    """

    true: Array  # the class in each row of a table
    said: Array  # the class in each column; a higher code is no class

    def at(self, tables: Array) -> tuple[Array, Array]:
        """Subgroups × measures, and their slopes in `tables` (subgroups × classes × labels).

        A measure whose denominator is 0 is NaN.
        """
        true, said = np.meshgrid(self.true, self.said, indexing="ij")
        agree, cells = true == said, []
        for k in range(true.max() + 1):
            hit, says_other = agree & (true == k), (said != k) & (said <= true.max())
            rejection = says_other & (true != k)
            cells += [(hit, true == k), (rejection, true != k)]  # numerators and denominators
            cells += [(hit, said == k), (rejection, says_other)]
        above, below = np.array([*cells, (agree, true >= 0)], dtype=float).swapaxes(0, 1)
        totals = np.einsum("jkl,gkl->gj", below, tables)
        totals[totals <= 0] = np.nan
        values = (np.einsum("jkl,gkl->gj", above, tables) / totals).clip(0, 1)
        slopes = (above - values[..., None, None] * below) / totals[..., None, None]

        # Cohen's kappa is (accuracy − p) / (1 − p), where p = Σ_k P(true k) P(said k).
        total = totals[:, -1, None, None]
        of_true, of_said = (tables.sum(axis, keepdims=True) / total for axis in (2, 1))
        chance = (of_true * agree * of_said).sum(axis=(1, 2), keepdims=True)
        of_chance = (agree @ of_said.swapaxes(1, 2) + of_true.swapaxes(1, 2) @ agree) - 2 * chance
        room = np.where(1 - chance > TINY, 1 - chance, np.nan)
        shortfall = (1 - values[:, -1, None, None]) / room
        of_kappa = (slopes[:, -1] - shortfall * of_chance / total) / room
        slopes = np.nan_to_num(np.hstack([slopes, of_kappa[:, None]]))
        slopes = np.einsum("gjkl,gh->gjhkl", slopes, np.eye(len(tables)))
        return np.hstack([values, 1 - shortfall[:, 0]]), slopes.reshape(-1, *tables.shape)
