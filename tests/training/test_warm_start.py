import shutil

import numpy as np
import pytest
import tensorflow as tf

import fbsnns
from fbsnns.cli.program import main
from fbsnns.problems.references import black_scholes
from fbsnns.training import warm_start
from tests.helpers import (
    FIXTURES,
    call_option,
    contents,
    linear,
    skip_checks,
    skip_exports,
    solution_of,
    solve,
)


def weights(solution):
    return np.concatenate([w.numpy().ravel() for w in solution.model.u.trainable_weights])


@pytest.mark.slow
def test_a_moved_market_needs_a_quarter_of_the_steps_and_a_far_start_is_dropped(tmp_path):
    first = solve(call_option(), 1, out=tmp_path / "first")
    files, before = contents(tmp_path / "first"), weights(first)
    moved = call_option(spot=103, volatility=0.22)
    warm = solve(moved, 1, start=tmp_path / "first", out=tmp_path / "second")
    assert warm.converged and "warm start" in repr(warm)
    assert warm.model.progress.count <= 0.27 * first.model.progress.count
    spots = np.array([90.0, 103, 120])
    truth = black_scholes(spots, 100, 0.5, 0.05, 0.05, 0.22)
    np.testing.assert_allclose(warm.value(0.5, spots), truth, atol=1e-3)
    assert abs(warm.y0 - black_scholes(103, 100, 1, 0.05, 0.05, 0.22)) <= warm.y0_error < 1e-3
    assert contents(tmp_path / "first") == files and np.array_equal(weights(first), before)
    shutil.rmtree(tmp_path / "first")
    assert fbsnns.load(tmp_path / "second").y0 == warm.y0
    for weight in first.model.u.trainable_weights:
        weight.assign(-3 * weight)
    far, cold = solve(moved, 0.1, start=first), solve(moved, 0.1)
    assert far.y0 == cold.y0 and "warm start" not in repr(far)


@pytest.mark.slow
def test_the_same_problem_goes_on_and_resumes_without_its_start(tmp_path, monkeypatch):
    skip_checks(monkeypatch)
    skip_exports(monkeypatch)
    problem = linear(terminal=lambda x: tf.sin(x[:, :1]))
    first = solve(problem, 0.01)
    second = solve(problem, 0.01, start=first, out=tmp_path)
    assert second.history["loss"].iloc[0] < 0.01 * first.history["loss"].iloc[0]
    (tmp_path / "summary.json").unlink()
    assert np.array_equal(weights(solve(problem, 0.01, out=tmp_path)), weights(second))


def test_a_start_that_does_not_fit_is_refused_before_training(tmp_path, capsys):
    family, out = FIXTURES / "format2" / "family", tmp_path / "out"
    states = fbsnns.load(family).model.blueprint.states
    shutil.copytree(family, tmp_path / "damaged")
    (tmp_path / "damaged" / "model.keras").write_bytes(b"PK")
    for dim, start, error, words in [
        (7, family, ValueError, f"start has {states} states, but problem has 7"),
        (states, family, ValueError, r"start has the parameters \w.*, but problem has none"),
        (states, tmp_path / "damaged", ValueError, "model.keras.*damaged"),
        (states, tmp_path / "absent", FileNotFoundError, "absent is not a run folder"),
        (states, 3, TypeError, "start must be a Solution or a run folder"),
    ]:
        with pytest.raises(error, match=words):
            fbsnns.solve(linear(x0=np.zeros(dim)), start=start, out=out)
    assert main(["solve", "bsb", "--start", str(family), "--out", str(out)]) == 2
    assert "but problem has 100" in capsys.readouterr().err and not out.exists()


@pytest.mark.slow
def test_a_start_of_another_method_is_fitted_by_least_squares(monkeypatch):
    skip_checks(monkeypatch)
    problem = linear(x0=[1], generator=None, diffusion=1, terminal=tf.sin)
    first, x = solve(problem, 0.01), np.linspace(0, 2, 9)
    truth, cold = np.exp(-0.25) * np.sin(x), fbsnns.FBSNN(problem, method="regression")
    warm = solution_of(warm_start.warmed(cold, first))
    assert first.model.recipe.method == "residual" and "warm start" in repr(warm)
    assert np.abs(solution_of(cold).value(0.5, x) - truth).max() > 0.1
    np.testing.assert_allclose(warm.value(0.5, x), truth, atol=2e-3)
    np.testing.assert_allclose(warm.gradient(0.5, x)[:, 0], np.exp(-0.25) * np.cos(x), atol=5e-3)
