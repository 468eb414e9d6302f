"""Events that have both a choice and a move: their rule, their dual bound and their limits."""

import shutil

import keras
import numpy as np
import pytest
import tensorflow as tf

import fbsnns
from benchmarks import sampled_sheets
from fbsnns import Event
from fbsnns.events.date_kinks import passing_change
from tests.helpers import check_point, judge, same_weights, skip_checks, skip_exports, solve


def mirror(choice="holder", *others, **changes):
    """Brownian motion from 0, whose end is paid. At t = 0.5 someone may change its sign."""
    events = [Event([0.5], move=lambda t, x: -x, choice=choice), *others]
    return fbsnns.Problem(x0=[0], horizon=1, terminal=lambda x: x, events=events, **changes)


@pytest.mark.parametrize(
    ("others", "changes", "words"),
    [
        ([Event([0.7], ends=True, choice="issuer")], {}, "with a choice of the other side"),
        ([Event([0.5], 1, choice="holder")] * 4, {}, "with more than 3 other choices"),
        ([], {"domain": lambda t, x: x + 1}, "combined with domain"),
    ],
)
def test_what_has_no_dual_bound_is_refused_by_name(others, changes, words):
    with pytest.raises(ValueError, match=rf"events\[0\] has both a choice and a move.*{words}"):
        mirror("holder", *others, **changes)


@pytest.mark.slow
@pytest.mark.parametrize(("choice", "side"), [("holder", 1), ("issuer", -1)])
def test_the_right_rule_has_no_gap_and_the_opposite_rule_is_caught(choice, side):
    problem, truth = mirror(choice), side * np.pi**-0.5
    right = check_point(judge(problem, lambda t, x: x), 0, problem.x0)
    assert abs(right.value - truth) <= right.error < 0.1 and right.error_parts["exercise"] < 1e-9
    wrong = check_point(judge(problem, lambda t, x: -x), 0, problem.x0)
    assert abs(wrong.value + truth) < 0.2 and not wrong.converged
    assert wrong.bounds[0] <= truth <= wrong.bounds[1] and wrong.error < 5 * abs(truth)


@pytest.mark.slow
def test_a_greedy_rule_is_bounded_by_the_best_use_of_its_rights_in_hindsight():
    problem, truth = fbsnns.problems.get("swing", rights=2, dates=5), sampled_sheets.swing(2, 5)
    found = check_point(judge(problem, lambda t, x: 0 * t), 0, problem.x0)
    assert found.value < truth - 0.1 and truth < found.bounds[1] < truth + 0.5


@pytest.mark.slow
def test_several_choices_on_one_date_are_all_tried_by_the_dual_bound():
    """After the mirror the holder may also take 1 and end, and then earns max(|X|, 1)."""
    problem = mirror("holder", Event([0.5], 1, ends=True, choice="holder"))
    nodes = np.linspace(-5, 5, 20001)
    truth = np.average(np.abs(nodes).clip(1), weights=np.exp(-(nodes**2)))
    right = check_point(judge(problem, lambda t, x: x), 0, problem.x0)
    assert abs(right.value - truth) <= right.error < 0.02 and right.error_parts["exercise"] < 1e-9
    wrong = check_point(judge(problem, lambda t, x: 0 * x), 0, problem.x0)
    assert wrong.value == pytest.approx(1) and truth <= wrong.bounds[1]


@pytest.mark.slow
def test_a_store_that_may_inject_or_withdraw_has_both_bounds():
    solution = solve(fbsnns.problems.get("gas-store", dates=4), 0.5)
    (low, high), truth = solution.y0_bounds, sampled_sheets.gas_store(4)
    assert low <= truth <= high < low + 5e-3 * truth
    prices = [[-0.5, 1], [0.5, 2]]
    assert solution.takes(0, 0.25, prices)[0] and solution.takes(1, 0.25, prices)[1]


@pytest.mark.parametrize(("kept", "expected"), [(1, 0), (0.5, 0.5), (0, 2**0.5)])
def test_only_a_change_that_fades_widens_a_choices_kink(kept, expected):
    early, noise = np.random.default_rng(0).normal(size=(2, 3, 5000, 1))
    pays = kept * early + ((1 - kept**2) ** 0.5 or 1) * noise
    assert passing_change(early, pays) == pytest.approx(expected, abs=0.03)
    assert passing_change(0 * early + 0.1, pays) == pytest.approx(0, abs=1e-6)


@pytest.mark.slow
def test_the_reference_gives_the_published_values():
    assert sampled_sheets.swing(3) == pytest.approx(4.536, abs=1e-3)
    assert sampled_sheets.swing(10) == pytest.approx(10.02, abs=5e-3)


@pytest.mark.slow
def test_a_right_to_move_is_worth_what_it_should_and_is_saved_with_its_rule(tmp_path):
    solution = solve(mirror(), 0.2)
    assert solution.converged and abs(solution.y0 - np.pi**-0.5) <= solution.y0_error < 2e-3
    x = np.array([-1.0, -0.2, 0.3, 1.0])
    np.testing.assert_allclose(solution.value(0.5, x), np.abs(x), atol=5e-3)
    assert solution.takes(0, 0.5, x).tolist() == (x < 0).tolist()
    along = solution.paths(200, times=[0.5, 0.5 + 1e-5]).x[..., 0]
    np.testing.assert_allclose(along[:, 1], np.abs(along[:, 0]), atol=0.02)
    solution.model.save(tmp_path / "m.keras")
    keras.saving.load_model(tmp_path / "m.keras").export(tmp_path / "served")
    served = tf.saved_model.load(str(tmp_path / "served")).signatures["serving_default"]
    outputs = served(t=tf.fill((4, 1), 0.5), x=tf.constant(x[:, None], "float32"))
    assert outputs["take1"].numpy().ravel().tolist() == (x < 0).tolist()


@pytest.mark.slow
def test_it_resumes_exactly_and_starts_another_solve(tmp_path, monkeypatch):
    skip_checks(monkeypatch)
    skip_exports(monkeypatch)
    whole = solve(mirror(), 0.05, out=tmp_path / "whole")
    folder = shutil.copytree(tmp_path / "whole", tmp_path / "cut")
    (folder / "summary.json").unlink()
    max((folder / "checkpoints").iterdir()).unlink()
    assert same_weights(solve(mirror(), 0.05, out=folder).model, whole.model)
    warm = solve(mirror(diffusion=1.1), 0.05, start=whole)
    assert "warm start" in repr(warm) and warm.y0 == pytest.approx(1.1 * np.pi**-0.5, abs=5e-3)
