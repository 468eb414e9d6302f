"""The Python blocks of the README and the docs run as written, but tiny."""

import re

import numpy as np
import pytest

import fbsnns
from fbsnns.backend import compilation
from fbsnns.solver import solve
from fbsnns.training.step import TrainingStep
from tests.helpers import ROOT, skip_checks

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::RuntimeWarning")]
PAGES = [
    page
    for page in (ROOT / "README.md", *ROOT.glob("docs/*.md"))
    if "```python" in page.read_text()
]


def take_one_eager_step(monkeypatch):
    """Tracing a step is most of a tiny solve. The later steps only repeat the first one's logs."""
    compile_model, step = fbsnns.FBSNN.compile, TrainingStep.__call__

    def eagerly(self, optimizer=None, jit_compile=None, **options):
        compile_model(self, optimizer, False, **{**options, "run_eagerly": True})

    def once(self, *arguments):
        self.logs = getattr(self, "logs", None) or step(self, *arguments)
        return self.logs

    monkeypatch.setattr(fbsnns.FBSNN, "compile", eagerly)
    monkeypatch.setattr(TrainingStep, "__call__", once)


@pytest.fixture(autouse=True)
def tiny(monkeypatch, tmp_path, request):
    def short_solve(problem, **options):
        effort = 1e-4 if options.get("recipe") == "paper" else 0.002
        solution = solve(problem, **{**options, "effort": effort, "tolerance": None})
        assert solution.model.failure is None and solution.steps > 0
        assert np.isfinite([*solution.history["loss"], solution.y0, *solution.z0]).all()
        return solution

    monkeypatch.chdir(tmp_path)
    skip_checks(monkeypatch)
    monkeypatch.setattr(fbsnns, "solve", short_solve, raising=False)
    monkeypatch.setattr(compilation, "has_xla", lambda: False)  # Not worth the wait here.
    if not request.node.name.endswith("[README]"):
        take_one_eager_step(monkeypatch)
    fit = fbsnns.FBSNN.fit
    monkeypatch.setattr(
        fbsnns.FBSNN, "fit", lambda self, **o: fit(self, **{**o, "epochs": 1, "steps_per_epoch": 2})
    )


@pytest.mark.parametrize("page", sorted(PAGES), ids=lambda page: page.stem)
def test_page(page, capsys):
    namespace = {}
    for block in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
        exec(compile(block, str(page), "exec"), namespace)
    assert {"problem", "solution", "model"} & set(namespace)
    assert not re.search(r"(?i)\bnan\b", capsys.readouterr().out)
