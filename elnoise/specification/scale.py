"""The linear map between the solver's parameters and the user's."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._utils.linalg import Array
from ..optimize.constraints import check_dense


def _inverse(matrix: Array) -> Array:
    """Invert `matrix` after scaling each of its rows to a largest entry of 1."""
    size = np.abs(matrix).max(axis=1)  # columns in very different units would upset the pivots
    return np.linalg.inv(matrix / size[:, None]) / size


@dataclass(frozen=True)
class Scale:
    """The map from the solver's whitened parameters to the user's.

    The coefficients B become contrast @ B @ columns', and the noise's G become G @ noise_columns'.
    """

    contrast: Array  # from a baseline of the first class to the reference
    columns: Array  # from whitened columns to the design's
    noise_columns: Array  # the same for a noise formula; 1 × 1 for constant rates

    @classmethod
    def of(cls, n_classes: int, reference: int, columns: Array, noise_columns: Array) -> Scale:
        """The map for a reference class."""
        classes = np.eye(n_classes)
        contrast = np.delete(classes - classes[reference], reference, axis=0)[:, 1:]
        return cls(contrast, columns, noise_columns)

    @classmethod
    def identity(cls, n_classes: int, n_columns: int) -> Scale:
        """The identity map, for a model that is fitted only in order to check another."""
        return cls(np.eye(n_classes - 1), np.eye(n_columns), np.eye(1))

    @cached_property
    def inverse(self) -> Scale:
        """The map from the user's parameters to the solver's."""
        return Scale(*map(_inverse, (self.contrast, self.columns, self.noise_columns)))

    def __call__(self, theta: Array) -> Array:
        """The user's parameters for the solver's, along the last axis."""
        lead, n_coef = theta.shape[:-1], len(self.contrast) * len(self.columns)
        coef = theta[..., :n_coef].reshape(*lead, len(self.contrast), len(self.columns))
        noise = theta[..., n_coef:].reshape(-1, len(self.noise_columns)) @ self.noise_columns.T
        coef = (self.contrast @ coef @ self.columns.T).reshape(*lead, n_coef)
        return np.concatenate([coef, noise.reshape(*lead, theta.shape[-1] - n_coef)], axis=-1)

    def contrasts(self, rows: Array) -> Array:
        """Turn a contrast matrix on the user's parameters or coefficients to the solver's scale."""
        return Scale(self.contrast.T, self.columns.T, self.noise_columns.T)(rows)

    def matrix(self, size: int) -> Array:
        """The map as a matrix, for the first `size` parameters."""
        check_dense(size)
        return self.contrasts(np.eye(size))

    def covariance(self, cov: Array) -> Array:
        """A covariance of the solver's parameters, as one of the user's."""
        return self(self(cov).T)
