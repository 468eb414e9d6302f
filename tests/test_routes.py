"""Hard control: the search for routes, the verdict on a local optimum, and the new keywords."""

import math

import keras
import matplotlib.pyplot as plt
import numpy as np
import pytest
import tensorflow as tf

import fbsnns
from fbsnns import Event, Reflection
from fbsnns.analysis import exploration
from fbsnns.analysis.analysis import analyse
from fbsnns.checks.verdict import check_start
from fbsnns.equation import convexity
from fbsnns.paths.routes import RouteSearch
from tests.helpers import (
    assert_on_the_device,
    check_point,
    covers,
    judge,
    jumps,
    linear,
    same_weights,
    skip_checks,
    skip_exports,
    small_network,
    solve,
    total,
)
from tests.storage.format_3_calls import tube
from tests.storage.kinds import control


def steering(**changes):
    """Without changes, u is x² / (2 − t) + σ² ln(2 − t)."""
    return control(**{"diffusion": 0.5, **changes})


def two_wells(x):
    """x² near the start, and a deeper well around 3."""
    return tf.minimum(x**2, (x - 3) ** 2 - 6)


def near_well(t, x):
    return x**2 / (2 - t) + 0.01 * tf.math.log(2 - t)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"bounds": (lambda t, x: x, 0.5)}, "bounds, at x0, is crossed"),
        ({"bounds": (-1, lambda t, x: x - 1.5)}, "bounds is crossed at t = .* control 1 is -1"),
        ({"bounds": (lambda t, x: tf.concat([x, x], 1), 9)}, r"bounds\[0\]\(t, x\) returned shape"),
        ({"guess": lambda t, x: tf.concat([x, x], 1)}, r"guess\(t, x\) returned shape \(n, 2\)"),
        ({"discount": [1, 2]}, "discount must be one value"),
        ({"events": [Event([0.5], 1, choice="holder")]}, r"events\[0\] has a choice"),
        ({"dynamics": lambda t, x, a: 5 * x**2 + a, "bounds": (-1, 1)}, "dynamics blow up"),
        ({"boundary": 1}, "needs a domain"),
        ({"diffusion": lambda t, x, a: a, "domain": lambda t, x: x}, "reads a cannot be combined"),
    ],
)
def test_bad_input_is_named_before_training(changes, words):
    with pytest.raises(ValueError, match=words):
        fbsnns.FBSNN(steering(**changes))


def test_only_a_proved_convex_problem_goes_without_a_search():
    assert convexity.is_proved_convex(steering(bounds=(-1, 1), discount=0.1).equation)
    for changes in (
        {"terminal_cost": lambda x: -0.1 * x**2},
        {"terminal_cost": two_wells},
        {"dynamics": lambda t, x, a: a * x},
        {"dynamics": lambda t, x, a: a + tf.sin(x)},
        {"running_cost": lambda t, x, a: a**2 + 3 * a * x},
        {"diffusion": lambda t, x: x},
        {"domain": lambda t, x: x},
    ):
        assert not convexity.is_proved_convex(steering(**changes).equation), changes


def test_a_generator_that_bends_one_way_in_z_is_an_optimum():
    def sense(generator):
        return convexity.sense(linear(generator=generator).equation)

    assert sense(lambda t, x, y, z: total(z**2)) == 1
    assert sense(lambda t, x, y, z: -tf.nn.relu(total(z) - y)) == -1
    assert sense(lambda t, x, y, z: total(z * x) + y**2) == 0
    assert sense(lambda t, x, y, z: z[:, 0] ** 2 - z[:, 1] ** 2) == 0


def search(problem):
    searcher = RouteSearch.of(problem.equation)
    return searcher, searcher(0.0, problem.x0, np.random.default_rng(0))


def test_a_route_has_the_riccati_solution_under_a_heavy_weight_and_a_discount():
    """With q = 1/P, q' = 1 + 0.3 q backwards from 1/2000."""
    searcher, found = search(steering(terminal_cost=lambda x: 2000 * x**2, discount=0.3))
    route, t = searcher.route(found.times, found.optima)[0], np.array([[0.0], [0.5], [0.9]])
    inverse = (1 / 2000 + 1 / 0.3) * np.exp(0.3 * (1 - t)) - 1 / 0.3
    np.testing.assert_allclose(
        route(tf.constant(t), tf.constant(0.7 + 0 * t)), 0.49 / inverse, 5e-3
    )


@pytest.mark.slow
def test_the_search_finds_each_well_and_one_that_only_a_guess_knows():
    np.testing.assert_allclose(
        search(steering(x0=[0], terminal_cost=two_wells))[1].optima.cost, [-1.5, 0], atol=1e-3
    )

    def needle(x):
        return 30 - 30 * tf.exp(-total((x - 2) ** 2) / 0.02)

    changes = {"x0": [0] * 4, "controls": 4, "running_cost": lambda t, x, a: total(a**2)}
    blind, told = (
        search(steering(**changes, terminal_cost=needle, guess=guess))[1].optima.cost[0]
        for guess in (None, lambda t, x: 2 + 0 * x)
    )
    assert blind == pytest.approx(30) and told == pytest.approx(16, abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(("dim", "width"), [(2, 0.17), (4, 0.3)])
def test_a_broad_well_near_the_start_does_not_hide_a_narrow_one_far_away(dim, width):
    """Most of the cheap random paths end in the broad one, though the narrow one is better."""
    place = 1.3 * np.resize([1, -1], dim) / dim**0.5

    def wells(x):
        near, far = total((x - 0.1) ** 2) / 0.3, total((x - place) ** 2) / (2 * width**2)
        return 2 - 0.5 * tf.exp(-near) - 1.5 * tf.exp(-far)

    changes = {"x0": [0] * dim, "controls": dim, "running_cost": lambda t, x, a: total(a**2) / 2}
    problem = steering(**changes, terminal_cost=wells)
    searcher = RouteSearch.of(problem.equation)
    for seed in range(4):
        best = searcher(0.0, problem.x0, np.random.default_rng(seed)).optima.x[-1, 0]
        np.testing.assert_allclose(best, place, atol=0.08)


@pytest.mark.slow
@pytest.mark.parametrize("side", [0, 1, -1], ids=["control", "least", "greatest"])
def test_the_check_objects_to_the_exact_value_of_a_worse_optimum(side):
    def problem(payoff):
        if not side:
            return steering(x0=[0], terminal_cost=payoff, diffusion=0.1)
        return fbsnns.Problem(
            x0=[0],
            horizon=1,
            diffusion=0.1,
            generator=lambda t, x, y, z: side * z**2 / 4,
            terminal=lambda x: side * payoff(x),
        )

    beaten, best = (
        check_point(
            judge(problem(g), lambda t, x: (side or 1) * near_well(t, x), True), 0, np.zeros(1)
        )
        for g in (two_wells, lambda x: tf.minimum(x**2, (x - 3) ** 2 - 3))
    )
    assert beaten.error == math.inf and "local optimum" in beaten.reason
    assert f"reaches {-1.49 * (side or 1)}" in beaten.reason
    assert best.converged and best.error_parts["routes"] == 0
    assert covers(best, (side or 1) * 0.01 * np.log(2), 0, 1e-4, 1e-3)


@pytest.mark.slow
def test_the_bounds_allow_for_a_route_that_ties_unless_u_knows_it():
    """Between two equal wells Du is 0, and the noise gains 2σ² ln 2 by picking one."""
    problem = steering(x0=[0], terminal_cost=lambda x: (tf.abs(x) - 2) ** 2, diffusion=0.05)

    def well(t, x, place):
        return (x - place) ** 2 / (2 - t) + 0.0025 * tf.math.log(2 - t)

    def both(t, x):
        return -0.005 * tf.reduce_logsumexp([-well(t, x, p) / 0.005 for p in (2, -2)], 0)

    truth = 2 + 0.0025 * np.log(2) - 0.005 * np.log(2)
    blind, knowing = (
        check_point(judge(problem, u, True), 0, np.zeros(1))
        for u in (lambda t, x: well(t, x, 2), both)
    )
    assert covers(blind, truth, 0, 0.02, 4) and blind.gradient == pytest.approx(-2, 0.01)
    assert knowing.error_parts["routes"] == 0 and abs(knowing.value - truth) <= knowing.error < 1e-3


def test_the_check_finds_a_mirror_image_that_the_random_starts_missed():
    """The wells are at (±2, 1), so only the first sign may turn."""
    problem = steering(
        x0=[0, 0],
        controls=2,
        running_cost=lambda t, x, a: total(a**2),
        terminal_cost=lambda x: (x[:, :1] ** 2 - 4) ** 2 + (x[:, 1:] - 1) ** 2,
    )
    search, rng = RouteSearch.of(problem.equation), np.random.default_rng(0)
    found = search(0, problem.x0, rng)
    alone = found._replace(optima=found.optima.rows([0]))
    ends = search.with_mirror_images(problem.x0, alone, rng).optima.x[-1]
    np.testing.assert_allclose(ends, ends[0] * [[1, 1], [-1, 1]])
    np.testing.assert_allclose(np.abs(ends[0]), [3.5**0.5, 0.5], 0.02)


@pytest.mark.slow
def test_without_noise_the_bounds_cover_a_policy_that_is_nearly_the_best():
    """u is x² / (2 − t). Nothing is hedged, so only Du shows how far off the policy is."""
    problem = steering(diffusion=0)
    estimator = judge(problem, lambda t, x: (1.1 - 0.1 * t) * x**2 / (2 - t), True)
    assert covers(check_point(estimator, 0, problem.x0), 0.5, 1, 0.1, 0.3)


@pytest.mark.slow
def test_a_rollout_under_a_high_gain_shortens_its_steps():
    """The gain reaches 300 at T, which is unstable on the first grids."""
    problem = steering(x0=[1], terminal_cost=lambda x: 300 * x**2, diffusion=0.3)

    def u(t, x):
        left = 1 + 300 * (1 - t)
        return 300 * x**2 / left + 0.09 * tf.math.log(left)

    estimator, truth = judge(problem, u, True), 300 / 301 + 0.09 * np.log(301)
    rollout = check_start(estimator, False, None).rollout
    assert abs(rollout.cost - truth) <= rollout.error < 0.1 * truth


def plain(t, x):
    return x**2 / (2 - t) + 0.25 * tf.math.log(2 - t)


def discounted(t, x):
    """The terminal weight 0.3 is where the Riccati equation P' = P² + 0.7P − 0.3 rests."""
    return 0.3 * x**2 + 0.25 * 0.3 / 0.7 * (1 - tf.exp(0.7 * (t - 1)))


KEYWORDS = {
    "discount": (
        {"running_cost": lambda t, x, a: a**2 + 0.3 * x**2, "terminal_cost": lambda x: 0.3 * x**2},
        {"discount": lambda t, x: 0.7},
        discounted,
    ),
    # The low bound binds everywhere, and x then decays at the rate 0.1.
    "bounds": (
        {
            "running_cost": lambda t, x, a: 0.01 * a**2,
            "terminal_cost": lambda x: x,
            "diffusion": 0.1,
        },
        {"bounds": (lambda t, x: -0.1 * x, 5)},
        lambda t, x: (
            x * tf.exp(0.1 * (t - 1))
            + 5e-4 * (x**2 - 0.05) * (1 - tf.exp(0.2 * (t - 1)))
            + 5e-6 * (1 - t)
        ),
    ),
    "domain": (
        {"terminal_cost": lambda x: x**2 + 9 * tf.nn.relu(0.6 - x) ** 3},
        {"domain": lambda t, x: x - 0.6, "boundary": plain},
        plain,
    ),
    "jumps": (
        {"terminal_cost": lambda x: x},
        {"jumps": jumps(2, lambda rng, n: np.ones((n, 1)), lambda t, x, mark: 0.3 * mark)},
        lambda t, x: x + 0.35 * (1 - t),
    ),
    "events": (
        {},
        {"events": [Event([0.5], pay=2)]},
        lambda t, x: plain(t, x) + 2 * tf.cast(t <= 0.5, t.dtype),
    ),
    "reflection": (
        {"terminal_cost": lambda x: 4 * x + 5},
        {"reflection": Reflection(lambda t, x: x, -4), "bounds": (-9, 9)},
        lambda t, x: 4 * x + 5 - 4 * (1 - t),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", KEYWORDS)
def test_each_keyword_has_its_closed_form_which_another_value_has_not(name):
    base, keyword, formula = KEYWORDS[name]
    other = {"reflection": Reflection(lambda t, x: x)} if name == "reflection" else {}
    x = tf.ones((1, 1), "float64")
    with tf.GradientTape() as tape:
        tape.watch(x)
        value = formula(0 * x, x)
    right, wrong = (
        check_point(judge(steering(**base, **own), formula, name != "events"), 0, np.ones(1))
        for own in (keyword, other)
    )
    assert covers(right, value.numpy().item(), tape.gradient(value, x).numpy()[0], 0.02, 0.08)
    assert not wrong.converged


@pytest.mark.parametrize("start, far", [(0, False), (5, True)])
def test_first_paths_that_a_high_gain_makes_unstable_do_not_make_a_route_far(start, far):
    problem = steering(x0=[start], terminal_cost=lambda x: 300 * x**2)
    assert bool(exploration.survey(RouteSearch.of(problem.equation))) == far


@pytest.mark.slow
def test_only_a_route_beyond_the_noise_is_explored():
    assert analyse(steering(terminal_cost=tf.cos).equation).exploration is None
    assert not analyse(fbsnns.problems.get("far-well").equation).exploration.narrow
    with pytest.raises(ValueError, match="method='explored' cannot be used here"):
        fbsnns.FBSNN(steering(), method="explored")


@pytest.mark.slow
def test_the_far_well_is_found_and_plain_training_is_told_that_it_has_missed_it():
    problem = fbsnns.problems.get("far-well")
    found, missed = solve(problem, 0.02), solve(problem, 0.05, method="residual")
    assert found.converged and abs(found.y0 - 0.6130139) <= found.y0_error < 1e-3
    assert "optimality was tested by search" in repr(found)
    assert not missed.converged and (missed.y0 < 1 or "local optimum" in missed.reason)
    assert_on_the_device(found.model)


@pytest.mark.slow
def test_a_heavy_target_without_noise_is_reached_in_a_tube_that_is_saved(tmp_path):
    """The least effort that brings a mass from rest to rest is 12, less 36 / weight or so."""
    problem = steering(
        x0=[-1, 0],
        dynamics=lambda t, x, a: tf.concat([x[:, 1:], a], 1),
        terminal_cost=lambda x: 3000 * total(x**2),
        diffusion=0,
        names=["place", "$peed"],
    )
    truth = np.linalg.inv([[1 / 3 + 1 / 3000, 1 / 2], [1 / 2, 1 + 1 / 3000]])[0]
    solution = solve(problem, 0.05, out=tmp_path)
    assert solution.converged and abs(solution.y0 - truth[0]) <= solution.y0_error < 0.05
    # A unit of speed at the start adds one to both the place and the speed at T.
    assert (np.abs(solution.z0 + 2 * truth.cumsum()) <= solution.z0_error).all()
    loaded = keras.saving.load_model(tmp_path / "model.keras")
    assert loaded((np.zeros((1, 1)), problem.x0[None]))["control"].numpy().item() == pytest.approx(
        6, 0.02
    )
    axes = solution.plot_rollout(2)
    assert [ax.get_ylabel() for ax in axes] == ["place", r"\$peed", "$a_{1}$"]
    assert axes[0].lines[0].get_ydata()[-1] == pytest.approx(0, abs=0.02)
    plt.close(axes[0].figure)


@pytest.mark.slow
def test_policy_iteration_resumes_exactly(tmp_path, monkeypatch):
    class Interrupt(keras.callbacks.Callback):
        def __init__(self, epoch):
            super().__init__()
            self.epoch = epoch

        def on_epoch_begin(self, epoch, logs=None):
            if epoch == self.epoch:
                raise KeyboardInterrupt

    skip_checks(monkeypatch)
    skip_exports(monkeypatch)
    monkeypatch.setattr(fbsnns.FBSNN, "uses_xla", lambda self: False)
    problem = fbsnns.problems.get("far-well")
    whole = solve(problem, 1e-6, callbacks=[Interrupt(None)])
    with pytest.raises(KeyboardInterrupt):
        solve(problem, 1e-6, out=tmp_path, callbacks=[Interrupt(2)])
    assert same_weights(
        solve(problem, 1e-6, out=tmp_path, callbacks=[Interrupt(None)]).model, whole.model
    )


@pytest.mark.slow
def test_a_users_network_gets_time_and_the_states_in_a_tube_too():
    model = fbsnns.FBSNN(tube(), network=small_network())
    assert model.blueprint.route and model.u.net.input_shape[-1] == 3
    assert np.isfinite(model((np.zeros((1, 1)), np.zeros((1, 2))))["u"]).all()
