"""Each part of the package imports only from those before it."""

import ast
import re

from fbsnns.methods import METHODS
from tests.helpers import ROOT

LAYERS = [
    *("version", "backend", "equation", "paths", "analysis", "methods", "checks", "events"),
    *("problem", "control", "problems", "training"),
    *(
        "callbacks",
        "plots",
        "evaluator",
        "checking",
        "solution",
        "storage",
        "solver",
        "cli",
        "__main__",
    ),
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
            assert package != "fbsnns" or rest[0] in allowed, f"{path} imports {rest}"
            assert rest[:1] not in (["python"], ["src"]), f"{path} imports {package}.{rest[0]}"


def test_at_most_a_dozen_files_are_at_the_top():
    assert len([path for path in PACKAGE.iterdir() if path.is_file()]) <= 12


def test_only_a_method_knows_its_name():
    for path, tree in TREES.items():
        texts = {node.value for node in ast.walk(tree) if isinstance(node, ast.Constant)}
        assert texts & set(METHODS) <= {path.stem}, path


def test_few_branches_ask_which_events_a_problem_has():
    """By a kind's name, or by any trait that only some kinds have."""
    asks = re.compile(
        r"exercise|domain|equation\.jumps|schedule|\bchoice\b|\.PART\b|nonlocal|leaps|weighted$|"
        r"\.continuous|anytime$|watched$|holds_paths|constrain|\.dated|free_boundary"
    )
    branches = [
        f"{path}: {ast.unparse(test)}"
        for path, tree in TREES.items()
        if path.parts[0] not in ("events", "equation")
        for node in ast.walk(tree)
        for test in getattr(node, "ifs", [node.test] if isinstance(node, BRANCHES) else [])
        if asks.search(ast.unparse(test))
    ]
    assert len(branches) <= 20, branches


def test_the_check_imports_nothing_that_was_guessed_from_sample_points():
    for path, tree in TREES.items():
        if path.parts[0] == "checks":
            assert not any(name[:2] == ["fbsnns", "analysis"] for name in imported(tree)), path
