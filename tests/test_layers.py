"""Each part of the package imports only from those before it."""

import ast
import dataclasses
import re

import pytest

from fbsnns.methods import METHODS
from fbsnns.paths.numerics import Numerics
from fbsnns.paths.scheme import Scheme
from tests.helpers import ROOT

LAYERS = [
    *("version", "backend", "equation", "value", "paths", "analysis", "checks", "events"),
    *("problem", "control", "problems", "plots", "evaluator", "checking", "solution", "storage"),
    *("methods", "training", "callbacks", "migrations", "solver", "cli", "__main__"),
]
BRANCHES = ast.If | ast.IfExp | ast.While
PACKAGE = ROOT / "fbsnns"
TREES = {
    path.relative_to(PACKAGE): ast.parse(path.read_text("utf-8"))
    for path in PACKAGE.rglob("*.py")
    if path != PACKAGE / "__init__.py"
}


def imported(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from ((prefix + alias.name).split(".") for alias in node.names)


def test_imports_point_down_and_at_nothing_private():
    for path, tree in TREES.items():
        allowed = LAYERS[: LAYERS.index(path.parts[0].removesuffix(".py")) + 1]
        for package, *rest in imported(tree):
            assert package != "fbsnns" or set(rest[:1]) <= set(allowed), f"{path} imports {rest}"
            assert rest[:1] not in (["python"], ["src"]), f"{path} imports {package}.{rest[0]}"


def test_only_the_migrations_know_an_earlier_format():
    for path, tree in TREES.items():
        if path.parts[0] != "migrations":
            text = (PACKAGE / path).read_text("utf-8")
            assert not re.search(r"(?i)formats?[ _]\d|\[.format.\] *[<>=]", text), path
            assert not any(name[:2] == ["fbsnns", "migrations"] for name in imported(tree)), path


def test_at_most_a_dozen_files_are_at_the_top():
    assert len([path for path in PACKAGE.iterdir() if path.is_file()]) <= 12


def test_only_a_method_knows_its_name():
    for path, tree in TREES.items():
        texts = {node.value for node in ast.walk(tree) if isinstance(node, ast.Constant)}
        assert texts & set(METHODS) <= {path.stem}, path


@pytest.mark.parametrize(
    ("traits", "most"),
    [
        (
            r"exercise|domain|equation\.jumps|schedule|\bchoice\b|\.PART\b|nonlocal|leaps|weighted$|"
            r"\.continuous|anytime$|watched$|holds_paths|constrain|\.dated|free_boundary",
            20,
        ),
        (r"endless|\bsides\b|\binstants\b|\bforks\b|by_residual", 75),
    ],
)
def test_few_branches_ask_what_kind_of_problem_it_is(traits, most):
    """By an event's name, or by any trait that only some problems have."""
    asks = re.compile(traits)
    branches = [
        f"{path}: {ast.unparse(test)}"
        for path, tree in TREES.items()
        if path.parts[0] not in ("events", "equation", "migrations")
        for node in ast.walk(tree)
        for test in getattr(node, "ifs", [node.test] if isinstance(node, BRANCHES) else [])
        if asks.search(ast.unparse(test))
    ]
    assert len(branches) <= most, branches


def test_the_check_is_handed_only_these_findings_of_the_analysis():
    """Most are guesses from sample points. They may choose steps and allowances, and no more."""
    handed = {field.name for kind in (Numerics, Scheme) for field in dataclasses.fields(kind)}
    assert handed - {"scheme", "equation", "events"} == {
        *("grid", "hutchinson", "discontinuous", "smooth_payoff", "differentiable"),
        *("search", "stiff_rates", "other_rate", "refinement", "feller"),
    }
    for path, tree in TREES.items():
        if path.parts[0] == "checks":
            assert not any(name[:2] == ["fbsnns", "analysis"] for name in imported(tree)), path
