"""The examples as they are, with what they print held against values found another way."""

import re
import runpy

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fbsnns
from fbsnns.problems import lattice
from fbsnns.problems.convolution import dated_price
from tests.helpers import ROOT

pytestmark = pytest.mark.slow


@pytest.fixture
def run(monkeypatch, tmp_path, capsys):
    def run(name):
        monkeypatch.chdir(tmp_path)
        return runpy.run_path(str(ROOT / "examples" / f"{name}.py")), capsys.readouterr().out

    return run


def numbers(text, label):
    line = next(line for line in text.splitlines() if label in line).partition(label)[2]
    return np.array(re.findall(r"-?\d+\.?\d*(?:e[-+]\d+)?", line), float)


def assert_y0(text, truth, share, slack=0.0):
    """The bound is printed with two digits. `slack` is the reference's own error."""
    value, bound = numbers(text, "Y0 = ")[:2]
    assert "\nconverged\n" in text and bound < share * abs(truth)
    assert abs(value - truth) <= 1.05 * bound + slack


def test_every_example_is_short_and_has_a_test():
    for path in ROOT.glob("examples/*.py"):
        assert f"test_{path.stem}" in globals() and len(path.read_text().splitlines()) < 40


def test_american_put(run):
    text = run("american_put")[1]
    assert_y0(text, 4.48667, 5e-4, 1e-5)
    assert "[ True  True False]" in text


def test_calibration(run):
    vol, beta, miss = numbers(run("calibration")[1], "vol")
    assert abs(vol - 0.25) < 1e-3 and abs(beta - 0.5) < 0.05 and miss < 0.04


def test_control(run):
    space, text = run("control")
    value, bound = numbers(text, "Y0 = ")[:2]
    rng, x, cost = np.random.default_rng(0), np.tile([1.0, 0], (20_000, 1)), 0
    for t in np.arange(600) / 200:
        force = space["solution"].policy(t, x)
        cost += (x[:, 0] ** 2 + 0.2 * force[:, 0] ** 2) / 200
        x = (
            x
            + np.hstack([x[:, 1:], force]) / 200
            + [0.1, 0.3] * rng.normal(size=x.shape) / 200**0.5
        )
    cost = np.mean(cost + (x**2).sum(1))
    assert "\nconverged\n" in text and bound < 3e-3 and value == pytest.approx(cost, 0.012)
    assert numbers(text, "policy's cost = ")[0] == pytest.approx(value, 2e-3)
    assert len(space["solution"].history) < 30  # It is convex, so it is spared the long schedule.


def test_correlated_basket(run):
    """The main factor is integrated in closed form, and the others by Gauss-Hermite quadrature."""
    text, volatility = run("correlated_basket")[1], np.linspace(0.15, 0.35, 5)
    sizes, axes = np.linalg.eigh(np.outer(volatility, volatility) * (0.4 + 0.6 * np.eye(5)))
    loadings, strike = axes * sizes**0.5, 100 * np.exp(-0.03)
    main, (nodes, weights) = np.abs(loadings[:, -1]), np.polynomial.hermite_e.hermegauss(8)
    grid = np.indices([8] * 4).reshape(4, -1).T
    weights = (weights / weights.sum())[grid].prod(1)

    def price(spot):
        parts = np.divide(spot, 5) * np.exp(nodes[grid] @ loadings[:, :4].T - volatility**2 / 2)
        edge = np.zeros((len(parts), 1))
        for _ in range(
            30
        ):  # Newton's method, for the main factor at which the call is at the money.
            grown = parts * np.exp(edge * main)
            edge -= ((grown.sum(1) - strike) / (grown @ main))[:, None]
        received = (parts * np.exp(main**2 / 2) * stats.norm.cdf(main - edge)).sum(1)
        return weights @ (received - strike * stats.norm.cdf(-edge[:, 0]))

    assert_y0(text, price(100), 3e-5, 1e-7)
    deltas = [(price(100 + move) - price(100 - move)) / 0.02 for move in 0.01 * np.eye(5)]
    np.testing.assert_allclose(numbers(text, "deltas:"), deltas, 2e-3)
    np.testing.assert_allclose(numbers(text, "and 105:"), [price(95), price(105)], 1e-3)


def test_coupled(run):
    """There is no reference, so plain Euler paths must reproduce what it prints."""
    space, text = run("coupled")
    solution, rng, x = space["solution"], np.random.default_rng(0), np.full((4000, 4), 0.5)
    hedge = 0
    for t in np.arange(400) / 400:
        outputs = solution.evaluator.outputs(np.full((4000, 1), t), x)
        y, z = outputs["u"], outputs["du"]
        move = (0.4 + 0.2 * np.tanh(y)) * rng.normal(size=x.shape) / 20
        hedge, x = (
            hedge + np.exp(-0.1 * t) * (z * move).sum(1),
            x + (0.2 * y - 0.5 * z) / 400 + move,
        )
    assert_y0(text, np.mean(np.exp(-0.1) * np.cos(x).mean(1) - hedge), 2e-5, 4e-4)
    np.testing.assert_allclose(numbers(text, "mean X(T):"), x.mean(), atol=0.05)


def test_deep_bsde_port(run):
    assert_y0(run("deep_bsde_port")[1], 4.5901618, 1e-4)


def test_exposure(run):
    def rule(t, s, after):
        return 3 + (np.minimum(after(s), 100) if t < 1 else after(s))

    space, text = run("exposure")
    price = dated_price(lambda s: s.clip(0, 100), rule, space["quarters"], 100, 0.03, 0.03, 0.25, 1)
    assert_y0(text, price(0, [100])[0], 1e-4, 1e-6)
    rng, x, alive, cva = np.random.default_rng(0), np.full(100_000, 100.0), 1, 0
    for step, t in enumerate(np.arange(1, 40) / 40, 1):
        x = x * np.exp((0.03 - 0.25**2 / 2) / 40 + 0.25 * rng.normal(size=x.shape) / 40**0.5)
        alive = alive * (price(t, x) < 103 if step % 10 == 0 else 1)
        cva += step % 2 * 0.6 * np.exp(-0.05 * t) * np.mean(alive * price(t, x)) * 0.02 / 20
    assert numbers(text, "CVA:")[0] == pytest.approx(cva, 0.01)


def test_heston_greeks(run):
    space, text = run("heston_greeks")
    assert_y0(text, fbsnns.problems.get("heston").exact(0, [100, 0.04])[0], 2e-4)
    for ours, theirs in zip(space["learned"], space["exact"], strict=True):
        assert np.abs(ours - theirs).max() < 5e-3 * np.abs(theirs).max()


def test_knock_out(run):
    def price(strike):
        terms = 100, 0.08, 0.04, 0.25, 0.5, (None, 125), 3
        return lattice.lognormal(lambda s: (s - strike).clip(0), *terms)(np.array([0.5]), [100])[0]

    text, barrier, drift = run("knock_out")[1], np.log(1.25), 0.04 - 0.25**2 / 2
    assert_y0(text, price(100), 1e-3, 1e-4)
    np.testing.assert_allclose(numbers(text, "105:"), [price(k) for k in (95, 100, 105)], 2e-3)
    chances = stats.norm.cdf((np.array([barrier, -barrier]) - drift / 2) / (0.25 * 0.5**0.5))
    alive = chances[0] - np.exp(2 * drift * barrier / 0.25**2) * chances[1]
    assert numbers(text, "at T:")[0] == pytest.approx(alive, abs=0.04)


def test_merton_jumps(run):
    count = np.arange(40)
    deviation = 0.15 * np.sqrt(1 + count)
    forward = 100 * np.exp(0.05 - np.expm1(-0.2 + 0.15**2 / 2) + count * (-0.2 + 0.15**2 / 2))
    upper = np.log(forward / 100) / deviation + deviation / 2
    calls = forward * stats.norm.cdf(upper) - 100 * stats.norm.cdf(upper - deviation)
    assert_y0(run("merton_jumps")[1], np.exp(-0.05) * stats.poisson.pmf(count, 1) @ calls, 1.2e-3)


def test_own_loss(run):
    space, text = run("own_loss")
    truth = space["problem"].exact(0, space["problem"].x0)[0]
    results = [numbers(text, f"{name}: u") for name in ("FBSNN", "MultiStep")]
    assert results[0][0] != results[1][0]  # They share their seed, so only the loss differs.
    for learned, checked, bound in results:
        assert abs(learned / truth - 1) < 0.02 and abs(checked - truth) <= bound < 0.02


def test_paper(run):
    space, text = run("paper")
    errors, x0 = pd.read_csv("errors.csv"), space["problem"].x0
    assert float(space["model"].optimizer.learning_rate) == pytest.approx(1e-6)
    assert len(errors) == 51 and errors["mean"].max() < 0.1
    assert numbers(text, "served Y0 =")[0] == pytest.approx(space["problem"].exact(0, x0)[0], 0.05)


def test_own_network(run):
    space, text = run("own_network")
    truth = space["problem"].exact(0, np.zeros(10))[0]
    assert numbers(text, "'u': array")[0] == pytest.approx(truth, 5e-3)


def test_uncertain_volatility(run):
    space = run("uncertain_volatility")[0]
    worst, low, high = (line.get_ydata() for line in space["plt"].gca().lines[-3:])
    assert worst[50] == pytest.approx(11.2046, 5e-4)
    assert (worst > np.maximum(low, high) - 5e-3).all()
