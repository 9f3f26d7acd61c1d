"""A regression's predictions for its own rows, and its margins. Both average over the copies."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from .._utils.errors import ELNoiseError
from .._utils.linalg import Array, blocks
from ..data.dtypes import plain
from ..postestimation.contrasts import Covariates
from ..postestimation.margins import Margins
from .augmented import OFFSET, Copies
from .equations import RegressionEquations
from .families.links import MeanFunction
from .inputs import GLMInputs

Weighted = tuple[Array, Array, Array]  # a design, its offset, and each row's weight


def weighted_copies(copies: Copies, posterior: Array) -> Iterator[list[Weighted]]:
    """For each block of rows, their copies with each class's probability."""
    for rows in blocks(posterior.shape[1], len(posterior) * copies.width):
        part = copies.take(rows)
        yield [
            (part.design(k), part.column(OFFSET, k), p) for k, p in enumerate(posterior[:, rows])
        ]


def averaged(mean: MeanFunction, parts: list[Weighted], cov: Array | None) -> Array:
    """The weighted sum of the predictions or, given `cov`, its standard error; outputs × rows."""
    total = np.zeros(1)
    for design, offset, weights in parts:
        if cov is None:
            own = mean(mean.linear(design, offset))[..., None]
        else:
            own = mean.jacobians(design, offset)
        total = total + np.where(weights[:, None] > 0, weights[:, None] * own, 0.0)
    return total[..., 0] if cov is None else np.sqrt((total @ cov * total).sum(axis=2).clip(0))


def regression_margins(
    inputs: GLMInputs,
    equations: RegressionEquations,
    mean: MeanFunction,
    cov: Array,
) -> Margins:
    """The copies stacked one class under another, each weighted by its pseudo-outcome."""
    spec, copies, engine = inputs.spec, inputs.kept_copies, equations.engine
    kept, n_rows, info = inputs.labelled.kept_rows.columns, engine.sample.n_rows, spec.design
    if set(info.columns.values()) - kept.keys() - spec.classes.keys():
        raise ELNoiseError(
            "This model was saved without the covariates that marginal effects need. Refit it from "
            "the data."
        )
    # If only the response is misclassified, every copy has the same design, and one will do.
    shares = np.ones((1, n_rows)) if copies.varying[0] > copies.width else engine.pseudo_outcomes
    copy, row = np.divmod(np.arange(shares.size), n_rows)
    true_columns = {
        name: plain(pd.Series(classes, name=name).take(codes[copy]))
        for (name, classes), codes in zip(spec.classes.items(), spec.joint.codes.T, strict=True)
        if name in info.columns.values()
    }
    columns = {name: plain(values.take(row)) for name, values in kept.items()} | true_columns
    design = info.assemble([info.encoded(f, columns, len(row)) for f in info.factors], len(row))
    offset = np.concatenate([copies.column(OFFSET, k) for k in range(len(shares))])

    def of_coef(jacobian: Array) -> Array:
        return jacobian @ cov @ jacobian.T

    def of_means(values: Array, jacobian: Array) -> tuple[Array, Array]:
        by_class = values.reshape(len(values), len(shares), n_rows).swapaxes(0, 1)
        is_resampled = engine.sample.sampling.cov_type in ("bootstrap", "cluster")
        reported = of_coef(jacobian) if is_resampled else None
        return engine.mean(by_class, equations.linearised(jacobian), reported)

    return Margins(
        mean,
        mean.subject.format(spec.outcome),
        [str(level) for level in mean.levels],
        Covariates(info, columns, design),
        offset - design[:, -1] if info.has_offset else offset,
        (shares * engine.sample.weights).ravel(),
        of_means,
        of_coef,
        true_columns,
    )
