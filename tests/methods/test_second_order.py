import numpy as np
import pytest
import tensorflow as tf

import fbsnns
from tests.helpers import assert_on_the_device, exact_model, linear, solution_of, solve, total


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "parameters", "tolerance"),
    [("barenblatt", {"dim": 4}, 1e-3), ("uncertain-volatility", {}, 6e-3)],
)
def test_fully_nonlinear_problems(name, parameters, tolerance):
    problem = fbsnns.problems.get(name, **parameters)
    solution, truth = solve(problem, 0.05), problem.exact(0, problem.x0)[0]
    assert solution.converged and abs(solution.y0 - truth) <= solution.y0_error
    assert solution.y0 == pytest.approx(truth, rel=tolerance)
    assert_on_the_device(solution.model)


@pytest.mark.slow
def test_full_hessian_reads_cross_terms():
    problem = linear(
        x0=[1, 1, 0],
        hessian="full",
        generator=lambda t, x, y, z, gamma: -0.5 * gamma[:, 0, 1],
        terminal=lambda x: x[:, 0] * x[:, 1],
    )
    solution = solve(problem, 0.05)
    assert solution.converged and solution.y0 == pytest.approx(1.5, abs=2e-3)


@pytest.mark.slow
def test_backward_heat_equation_is_called_not_parabolic():
    problem = linear(
        x0=[0.5],
        diffusion=1,
        hessian="diagonal",
        generator=lambda t, x, y, z, gamma: gamma,
        terminal=tf.sin,
    )
    solution = solve(problem, 0.02)
    assert not solution.converged and "not parabolic" in solution.reason


@pytest.mark.slow
def test_z_moves_by_a_dt_plus_gamma_dx():
    def u(t, x):
        return tf.exp(0.48 * (1 - t)) * total(x**3) + x[:, :1] * x[:, 1:]

    problem = linear(
        x0=[1, 0.5], generator=None, diffusion=lambda t, x, y: 0.4 * x, terminal=lambda x: u(1, x)
    )
    model = exact_model(problem, u, "float32")
    along = solution_of(model).paths(200, 400)
    t, x = along.t[:, None], along.x
    np.testing.assert_allclose(along.a, -0.96 * np.exp(0.48 * (1 - t)) * x**2, 1e-3, 1e-4)
    moved = np.einsum("psij,psj->pi", along.gamma[:, :-1], np.diff(x, axis=1))
    rest, drifted = along.z[:, -1] - along.z[:, 0] - moved, along.a[:, :-1].mean(1)
    assert np.abs(rest - drifted).mean() < 0.06 * np.abs(drifted).mean()
