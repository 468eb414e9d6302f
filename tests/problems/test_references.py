"""Each reference solves the PDE of its own `Problem`, by finite differences."""

import numpy as np
import pytest
import tensorflow as tf
from scipy import special

from benchmarks.cases import unseen_kinks
from fbsnns import problems
from fbsnns.problems import finance, lattice, references
from fbsnns.problems.convolution import dated_price

WITHOUT_EXACT = {"gas-store", "annuity"}
WITHOUT_EXACT |= {"default-risk", "different-rates", "american-heston", "bermudan-max-call"}
WITHOUT_EXACT |= {"discrete-asian", "cliquet", "target-redemption", "phoenix"}
WITHOUT_EXACT |= {"swing", "reverse-convertible"}
WITHOUT_EXACT |= {
    "pendulum",
    "flat-pendulum",
    "cart-pole",
    "quadcopter",
    "quadratic-waves",
    "saving",
}
# These are held to published values, or to each other.
ELSEWHERE = {"american-put", "american-geometric", "knock-out", "double-knock-out", "ball"}
ELSEWHERE |= {"basket-knock-out", "merton-jumps", "kou", "jump-basket"}
ELSEWHERE |= {"discrete-barrier", "dividends", "convertible"}
ENDLESS = {"committor", "regulator", "exit-regulator", "perpetual-put", "queues"}
ON_A_GRID = {"bergman", "uncertain-volatility", "g-brownian", "bounded-control", "asian"}
ON_A_GRID |= {"double-wells", "queue"}


def pde_terms(problem, flip=1, spread=1):
    """The PDE's residual over the size of its terms, at a few points."""
    rng, d, u = np.random.default_rng(1), problem.dim, problem.exact
    middles = np.tile(problem.equation.x0[d:], (4, 1))
    size = np.where(problem.x0, np.abs(problem.x0), 1)
    x = problem.x0 + np.where(problem.x0, 0.05 * size, spread) * rng.normal(size=(4, d))
    t = problem.equation.horizon * rng.uniform(0.2, 0.6, (4, 1))
    for function in problem.equation.functions:
        function.require("float64")
    h, y = 1e-3 * size, u(t, x)[:, None]
    up, down = (np.stack([u(t, x + s * e) for e in np.diag(h)], 1) for s in (1, -1))
    z, gamma = (up - down) / (2 * h), (up + down - 2 * y) / h**2
    gamma = gamma[..., None] if problem.hessian == "full" else gamma
    state = [
        tf.constant(v)
        for v in (t, np.hstack([x, middles]), y, z, gamma)[: 5 if problem.hessian else 4]
    ]
    drift, generator = problem.equation.coefficients(*state)
    sigma = problem.diffusion(*state[:3])
    moves = [
        3e-3 * sigma(tf.constant(0 * t + e)).numpy()[:, :d]
        for e in np.eye(problem.diffusion.motions)
    ]
    terms = [
        (u(t + 1e-4, x) - u(t - 1e-4, x)) / 2e-4,
        (drift.numpy()[:, :d] * z).sum(1),
        sum(u(t, x + m) + u(t, x - m) - 2 * y[:, 0] for m in moves) / (2 * 9e-6),
        -flip * generator.numpy()[:, 0],
    ]
    return np.abs(sum(terms)).max() / np.abs(terms).max()


@pytest.mark.parametrize(
    "name", sorted(set(problems.names()) - WITHOUT_EXACT - ELSEWHERE - ENDLESS)
)
def test_reference_solves_its_pde(name):
    problem = problems.get(name)
    assert pde_terms(problem) < (
        3e-3 if name in ON_A_GRID - {"asian"} else 2e-4 if name == "asian" else 1e-4
    )
    if name not in ("reaction-diffusion", "put-family", "portfolio", "capped-portfolio"):
        # Those four have generators that come to zero.
        assert pde_terms(problem, flip=-1) > (2e-3 if name == "asian" else 5e-3)
    x = problem.equation.probe("x")["x"][:, : problem.dim]
    payoff = problem.terminal(tf.constant(x))[:, 0]
    tolerance = 1e-3 if name in ON_A_GRID else 1e-6
    np.testing.assert_allclose(problem.exact(problem.horizon, x), payoff, tolerance, tolerance)


@pytest.mark.parametrize("name", sorted(ENDLESS))
def test_a_reference_with_no_horizon_solves_its_pde(name):
    problem = problems.get(name)
    assert pde_terms(problem, spread=0.1) < 1e-3
    assert name == "committor" or pde_terms(problem, flip=-1, spread=0.1) > 0.1


@pytest.mark.parametrize(
    ("name", "y0", "tolerance"),
    [
        ("hjb", 4.5901618, 1e-7),
        ("allen-cahn", 0.3086985, 1e-6),
        ("allen-cahn-100", 0.0527814, 3e-6),
        ("geometric-basket", 7.00214, 1e-6),
        ("asian", 6.691478, 2e-5),
        ("bergman", 2.95845, 3e-5),
        ("uncertain-volatility", 11.2046, 5e-5),
        ("g-brownian", 0.93145, 2e-5),
        ("far-well", 0.61301, 1e-5),
        ("queue", 2.8036, 5e-5),
    ],
)
def test_reference_matches_an_independent_computation(name, y0, tolerance):
    problem = problems.get(name)
    assert problem.exact(0, problem.x0)[0] == pytest.approx(y0, rel=tolerance)


@pytest.mark.parametrize(
    ("name", "parameters", "y0", "tolerance"),
    [
        ("american-put", {}, 4.4867, 1e-5),
        ("american-put", {"dates": 50}, 4.478, 1e-4),
        ("american-geometric", {}, 10.033, 5e-5),
        ("american-geometric", {"dim": 100}, 9.935, 5e-5),
        ("knock-out", {}, 6.7924, 1e-5),
        ("knock-out", {"barrier": 105}, 2.3580, 2e-5),
        ("double-knock-out", {}, 2.6387, 2e-5),
        ("merton-jumps", {}, 4.3912457, 1e-7),
        ("merton-jumps", {"american_put": 1}, 3.24124, 5e-5),
        ("kou", {}, 7.2799338, 1e-7),
        ("discrete-barrier", {}, 6.63156, 2e-6),
        ("discrete-barrier", {"dates": 125}, 6.16864, 5e-6),
        ("dividends", {}, 19.48229, 2e-6),
    ],
)
def test_reference_matches_a_published_value(name, parameters, y0, tolerance):
    problem = problems.get(name, **parameters)
    assert problem.exact(0, problem.x0)[0] == pytest.approx(y0, rel=tolerance)


@pytest.mark.parametrize("level", [83.3, 100, 107.77])
def test_the_convolution_places_a_step_within_its_cell(level):
    def rule(t, s, after):
        return (s > level) + after(s)

    price = dated_price(np.zeros_like, rule, [0.5], 100, 0, 0.02, 0.2, 1)
    chance = special.ndtr(np.log(100 / level) / (0.2 * 0.5**0.5))
    assert price(0, [100])[0] == pytest.approx(chance, abs=2e-7)


@pytest.mark.slow
def test_images_series_and_lattice_agree():
    _, growth, variance = finance.basket_terms(1, 1, 0.05, 0.3, 100)
    terms = lambda s: (s - 100).clip(0), 100, 0.05
    jumped = growth - 0.5 * np.expm1(-0.045)
    prices = {
        "basket-knock-out": lattice.lognormal(*terms, growth, variance**0.5, 1, (90, None)),
        "jump-basket": lattice.lognormal(*terms, jumped, variance**0.5, 1, jumps=(0.5, -0.05, 0.1)),
    }
    t, x = np.array([0, 0.5]), np.array([100, 95.0])
    for name, price in prices.items():
        np.testing.assert_allclose(
            problems.get(name, dim=1).exact(t, x[:, None]), price(1 - t, x), 1e-4
        )
    # In three dimensions, the chance of staying in the ball is a plain series.
    staying = sum(2 * (-1) ** (k + 1) * np.exp(-((k * np.pi) ** 2) * 0.3 / 2) for k in range(1, 9))
    assert problems.get("ball", dim=3, horizon=0.3).exact(0, [0, 0, 0])[0] == pytest.approx(
        staying, 1e-4
    )


def test_a_put_spread_that_is_held_to_its_cap_is_a_knock_out():
    def price(**terms):
        def spread(s):
            return np.clip(100 - s, 0, 20)

        return lattice.lognormal(spread, 98, 0.02, -0.05, 0.45, 2, **terms)(np.array([2.0]), [98])

    knock_out = price(barriers=(80, None), rebate=20)
    assert price(dates="american", cap=80) == pytest.approx(knock_out, rel=1e-5)
    assert price(dates="american") != pytest.approx(knock_out, rel=1e-4)


def test_hjb_quadrature_matches_the_papers_estimator():
    rng, problem = np.random.default_rng(0), problems.get("hjb")
    x = rng.normal(size=100)
    ends = x + (2 * 0.6) ** 0.5 * rng.normal(size=(100_000, 100))
    estimate = -np.log(np.mean(2 / (1 + (ends**2).sum(1))))
    assert problem.exact(0.4, x)[0] == pytest.approx(estimate, abs=1.5e-3)


@pytest.mark.parametrize("name", unseen_kinks.PROBLEMS)
def test_unseen_reference_solves_its_pde(name):
    assert pde_terms(unseen_kinks.PROBLEMS[name]()) < 2e-4


def test_strong_control_reference_solves_its_pde():
    assert pde_terms(problems.get("hjb-control", strength=50)) < 1e-4


def test_two_rate_bounds_bracket_bergman_and_exclude_the_published_value():
    low, high, error = references.two_rate_bounds(1, 0.25, 0.2, (0.01, 0.06), (95, 105))
    assert low - 3 * error < 2.95845 < high + 3 * error < low + 0.05
    low, high, error = references.two_rate_bounds(100, 0.5, 0.2, (0.04, 0.06), (120, 150), 3000)
    assert low - 3 * error < 21.175 < high + 3 * error < 21.2


@pytest.mark.parametrize("name", ["barenblatt", "uncertain-volatility"])
def test_both_volatilities_are_needed(name):
    problem = problems.get(name)
    right = problem.exact(0, problem.x0)[0]
    for fixed in (problem.origin["parameters"][key] for key in ("low", "high")):
        wrong = problems.get(name, low=fixed, high=fixed)
        assert abs(wrong.exact(0, wrong.x0)[0] / right - 1) > 0.01


def test_the_bound_really_limits_the_control():
    tight, loose = (problems.get("bounded-control", bound=b) for b in (1, 20))
    assert tight.exact(0, [1])[0] > 1.1 * loose.exact(0, [1])[0]


def test_heston_matches_quantlib_where_the_variance_reaches_zero():
    problem = problems.get("heston", r=0.02, horizon=2, speed=1, level=0.04, xi=0.8, rho=-0.7)
    assert problem.exact(0, problem.x0)[0] == pytest.approx(10.648896, rel=1e-7)
