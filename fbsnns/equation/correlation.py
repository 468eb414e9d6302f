"""A diffusion with its correlation. One that reads parameters is folded into a full matrix."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import tensorflow as tf

from fbsnns.backend.labels import Axis, by_label, labels_of
from fbsnns.equation.diffusion import Diffusion, correlation_root
from fbsnns.equation.functions import FrozenFunction, UserFunction
from fbsnns.equation.parameters import Parameters

_RIDGE = 1e-10  # So that a singular correlation has a Cholesky factor.
_CORNERS_UP_TO, _TRIALS = 8, 256  # With more parameters, corners are drawn at random.


def correlated(
    diffusion: Any,
    correlation: Any,
    probe: Mapping[str, np.ndarray],
    family: Parameters,
    states: Axis,
) -> Diffusion:
    """The Brownian motions are labelled by the diffusion's columns, or else like the `states`."""
    motions = states
    if isinstance(correlation, pd.DataFrame) and len(correlation) != probe["x"].shape[1]:
        motions = correlation.index  # Only its own rows say what these motions are.
    if isinstance(diffusion, pd.DataFrame):
        motions = motions if labels_of(diffusion) is None else diffusion.columns
        diffusion = by_label("diffusion", diffusion, states, None)
    diffusion = by_label("diffusion", diffusion, states)
    correlation = by_label("correlation", correlation, motions, motions)
    if not callable(correlation):
        return Diffusion(diffusion, correlation, probe, family)
    plain, named = Diffusion(diffusion, None, probe, family), family.named_by(correlation, 0)
    if not named:
        raise ValueError(
            "correlation is a function, so it must name parameters of the problem, as in "
            'correlation=lambda rho: ... with parameters={"rho": (0, 0.9)}.'
        )

    def given(x: tf.Tensor, **values: tf.Tensor) -> tf.Tensor:
        return correlation(**{name: values[name] for name in named})

    function = correlation if isinstance(correlation, FrozenFunction) else given
    matrix = UserFunction("correlation", function, {"x": probe["x"]}, plain.motions, family, True)
    _require_correlations(matrix, plain.motions, probe["x"][:1], family, named)

    def joined(t: tf.Tensor, x: tf.Tensor, *rest: tf.Tensor, **values: tf.Tensor) -> tf.Tensor:
        x = tf.concat([x, *map(values.get, family.names)], 1)
        ridged = matrix(tf.cast(x, "float64")) + _RIDGE * np.eye(plain.motions)
        root = tf.cast(
            tf.linalg.cholesky((ridged + tf.linalg.matrix_transpose(ridged)) / 2), x.dtype
        )
        sigma = plain(t, x, rest[0] if rest else t).values
        return sigma @ root if plain.dense else sigma[:, :, None] * root

    whole = Diffusion(joined, None, probe, family)
    whole.arguments = {**plain.arguments, "correlation": matrix}
    return whole


def _require_correlations(
    matrix: UserFunction, motions: int, x: np.ndarray, family: Parameters, named: list[str]
) -> None:
    """At the corners of the parameters' ranges, and inside them."""
    if matrix.shape != (motions, motions):
        raise ValueError(
            f"correlation must return shape (n, {motions}, {motions}), got {('n', *matrix.shape)}."
        )
    rng, own = np.random.default_rng(0), [family.index(name) for name in named]
    shares = rng.uniform(size=(2 * _TRIALS, len(family)))
    corners = rng.integers(2, size=(_TRIALS, len(own)))
    if len(own) <= _CORNERS_UP_TO:
        corners = np.resize(list(itertools.product((0, 1), repeat=len(own))), corners.shape)
    shares[:_TRIALS, own] = corners
    values = family.low + shares * np.subtract(family.high, family.low)
    found = matrix(np.hstack([x.repeat(len(values), 0), values])).numpy()
    for row, each in zip(values, found, strict=True):
        try:
            correlation_root(each, motions)
        except ValueError as error:
            place = ", ".join(f"{family.names[i]} = {row[i]:.4g}" for i in own)
            raise ValueError(f"At {place}, {error}") from None
