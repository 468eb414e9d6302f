"""Whether an equation is that of an optimum, and whether that is proved to be the only one."""

import numpy as np
import tensorflow as tf

from fbsnns.backend.derivatives import Jet
from fbsnns.equation.equation import Equation
from fbsnns.equation.functions import UserFunction

_SIZES = 10.0 ** np.arange(-3, 4)  # Of y and z, at which the Hamiltonian's bend is read.
_ROWS, _ROUNDING = 16, 1e-9
_MOST_STATES = 1000  # For a proof, which takes the eigenvalues of a Hessian.


def sense(equation: Equation) -> int:
    """1 if u is a least cost, −1 if it is a greatest gain, and 0 if it is neither.

    A Hamiltonian that is concave in (y, z) is the least of linear ones, so it belongs to a control
    problem, however it was written. It is read at sample points, and only starts a search.
    """
    if equation.hessian or equation.sides or "y" in equation.diffusion.reads:
        return 0
    if equation.control:
        return 1
    if "z" not in equation.drift_reads | equation.generator_reads:
        return 0
    t, x = (np.tile(v, (len(_SIZES), 1)) for v in equation.probe("t", "x", rows=_ROWS).values())
    rng, sizes = np.random.default_rng(0), np.repeat(_SIZES, _ROWS)[:, None]
    middle, move = sizes * rng.normal(size=(2, len(x), 1 + equation.dim))

    def bends(move: np.ndarray) -> np.ndarray:
        states = (np.split(middle + side * move, [1], 1) for side in (1, 0, -1))
        sides = [equation.hamiltonian(*map(tf.constant, (t, x, *each))).numpy() for each in states]
        bend = sides[0] - 2 * sides[1] + sides[2]
        return np.sign(bend[np.abs(bend) > _ROUNDING * np.abs(sides).sum(0)])

    in_z = bends(move * (np.arange(1 + equation.dim) > 0))
    signs = set(np.append(in_z, bends(move)).tolist())
    return -int(signs.pop()) if in_z.size and len(signs) == 1 else 0


def is_proved_convex(equation: Equation) -> bool:
    """Linear dynamics, constant noise, convex quadratic costs and fixed bounds."""
    control = equation.control
    if not control or equation.events or control.bounds.functions or equation.dim > _MOST_STATES:
        return False
    reads = equation.diffusion.reads | (equation.discount.reads if equation.discount else set())
    moving, paying = control.dynamics.polynomial("x"), control.running_cost.polynomial("x")
    action = list(control.dynamics.probe).index("a")
    if "x" in reads or not (moving and paying) or moving.degree > 1:
        return False
    if action in moving.terms.get(1, frozenset()) | paying.terms.get(1, frozenset()):
        return False
    # `Control` has refused a quadratic cost that is not convex in a.
    in_action = control.dynamics.has_degree("a", 1) and control.running_cost.has_degree("a", 2)
    return in_action and all(map(_is_convex, (control.running_cost, equation.terminal)))


def _is_convex(cost: UserFunction) -> bool:
    """Whether it is a quadratic in x whose Hessian is constant, and has no negative eigenvalue."""
    form = cost.polynomial("x")
    if not form or form.terms.get(2):
        return False
    if form.degree < 2:
        return True
    dim, names = cost.probe["x"].shape[1], list(cost.probe)
    given = [tf.constant(value[:1].repeat(dim, 0)) for value in cost.probe.values()]

    def of_state(_: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        return cost.apply(*(x if name == "x" else v for name, v in zip(names, given, strict=True)))

    x = given[names.index("x")]
    values = np.linalg.eigvalsh(Jet(of_state, x[:, :1], x).times(tf.eye(dim, dtype=x.dtype)))
    return bool(values[0] >= -_ROUNDING * np.abs(values).max())
