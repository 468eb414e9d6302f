"""What each command does. Each returns False only if a run or a check did not converge."""

import codecs
import contextlib
import io
import os
import runpy
import shutil
import sys
import tempfile
import warnings
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import tensorflow as tf

import fbsnns
from fbsnns import problems
from fbsnns.backend import files
from fbsnns.cli import evaluation, tables
from fbsnns.evaluator import far_message
from fbsnns.problem import Problem
from fbsnns.solution import Solution
from fbsnns.storage.reading import load


def start_tensorflow() -> None:
    """Look for devices now, while the start-up messages are hidden."""
    tf.get_logger().setLevel("ERROR")
    tf.config.list_physical_devices()


def list_problems(options: Namespace) -> bool:
    for name in problems.names():
        defaults = " ".join(f"{key}={value:g}" for key, value in problems.defaults(name).items())
        print(f"{name:<21} {problems.builder(name).__doc__} ({defaults})")
    return True


def _parameters(settings: list[str]) -> dict[str, Any]:
    parameters: dict[str, Any] = {}
    for setting in settings:
        key, _, text = (part.strip() for part in setting.partition("="))
        try:
            parameters[key] = int(text) if text.lstrip("+-").isdigit() else float(text)
        except ValueError:
            raise ValueError(f"--set takes KEY=NUMBER, such as dim=20; got {setting!r}.") from None
    return parameters


def _from_file(path: Path, variable: str, parameters: dict[str, Any]) -> Problem:
    path = files.located(path)
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    sys.path.insert(0, str(path.resolve().parent))  # As Python does for a script.
    try:
        with contextlib.redirect_stdout(sys.stderr):
            namespace = runpy.run_path(str(path))
            found = namespace.get(variable)
            if callable(found):
                found, parameters = found(**parameters), {}
    except SyntaxError as error:
        line = (error.text or "").strip()
        raise ValueError(f"{error.msg}\n  {error.filename}, line {error.lineno}: {line}") from None
    except Exception as error:
        raise ValueError(f"{type(error).__name__}: {error}") from error
    if not isinstance(found, Problem):
        others = [name for name, value in namespace.items() if isinstance(value, Problem)]
        got = type(found).__name__ if variable in namespace else "no such variable"
        hint = f" Did you mean {path}:{others[0]}?" if others else ""
        raise ValueError(f"{path} must set `{variable}` to a fbsnns.Problem; got {got}.{hint}")
    if parameters:
        raise ValueError(f"--set needs `{variable}` in {path} to be a function that takes them.")
    return found


def _problem(source: str, parameters: dict[str, Any]) -> Problem:
    file, colon, variable = source.rpartition(".py:")
    if colon:
        return _from_file(Path(file + ".py"), variable, parameters)
    if source.endswith(".py"):
        return _from_file(Path(source), "problem", parameters)
    return problems.get(source, **parameters)


def _strategy() -> Any:
    if os.environ.get("TF_CONFIG"):
        return tf.distribute.MultiWorkerMirroredStrategy().scope()
    if len(tf.config.list_physical_devices("GPU")) > 1:
        return tf.distribute.MirroredStrategy().scope()
    return contextlib.nullcontext()


def solve(options: Namespace) -> bool:
    scope = _strategy()  # A cluster must be joined before any other operation runs.
    problem = _problem(options.problem, _parameters(options.set))
    warnings.filterwarnings("ignore", "Not converged")  # The summary says so.
    names = ["recipe", "seed", "effort", "out", "start"]
    names += ["method", "time_steps", "dtype", "tolerance", "jit_compile"]
    try:
        with scope:
            solution = fbsnns.solve(problem, **{name: getattr(options, name) for name in names})
    except tf.errors.OpError as error:
        cause = "\n".join(error.message.strip().splitlines()[-3:])
        kind = ValueError if isinstance(error, tf.errors.InvalidArgumentError) else OSError
        raise kind(f"TensorFlow stopped with {type(error).__name__}: {cause}") from error
    with contextlib.suppress(BrokenPipeError):  # The folder holds the result.
        print(solution, flush=True)
    return solution.converged


def _encoding(path: Path, label: str, given: str | None) -> str:
    if given:
        try:
            return codecs.lookup(given).name
        except LookupError:
            raise ValueError(f"--encoding {given!r} is unknown. Try cp1252 or utf-8.") from None
    encoding = tables.detect_encoding(path)
    if not encoding.startswith("utf"):
        warnings.warn(
            f"{label} is not Unicode, so it is read as {encoding}. If its text comes out wrong, "
            "pass --encoding. The numbers are not affected.",
            stacklevel=1,
        )
    return encoding


@contextlib.contextmanager
def _opened(options: Namespace, solution: Solution) -> Iterator[tuple[tables.Table, Any]]:
    """The table of points, and where its results go."""
    label, facts = options.points, solution.u.facts
    path = files.located(label)
    with contextlib.ExitStack() as stack:
        if label == "-" or not path.is_file():  # A pipe can be read only once.
            source = sys.stdin.buffer if label == "-" else stack.enter_context(path.open("rb"))
            path = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "points"
            with path.open("wb") as copy:
                shutil.copyfileobj(source, copy)
        decimal = {"point": ".", "comma": ","}.get(options.decimal)
        encoding = _encoding(path, label, options.encoding)
        table = tables.Table(
            path,
            label,
            facts.states,
            facts.last_time,
            encoding,
            decimal,
            facts.parameters.names,
            facts.names,
        )
        if options.out:
            options.out = files.located(options.out)
            if options.out.exists() and not options.out.is_file():
                raise ValueError(f"--out must name a file, but {options.out} is something else.")
            partial = stack.enter_context(files.atomic(options.out))
            # Excel needs the byte-order mark to read UTF-8.
            output: Any = stack.enter_context(partial.open("w", encoding="utf-8-sig", newline=""))
        else:
            output = sys.stdout
            if isinstance(output, io.TextIOWrapper):
                output.reconfigure(encoding="utf-8", newline="")
        yield table, output


def _for_checking(options: Namespace) -> Solution:
    problem = options.problem and _problem(options.problem, _parameters(options.set))
    solution = load(options.folder, problem or None)
    if solution.problem is None:
        raise ValueError(
            f"{options.folder} does not hold its whole equation, which a check needs. "
            "Name it with --problem FILE.py."
        )
    return solution


def check(options: Namespace) -> bool:
    solution = _for_checking(options)
    with _opened(options, solution) as (table, output):
        return evaluation.check(solution, table, output)


def evaluate(options: Namespace) -> bool:
    solution = _for_checking(options) if options.check else load(options.folder)
    with _opened(options, solution) as (table, output):
        total, far = evaluation.evaluate(solution, table, output, options.check)
    if far:
        outcome = "Their u is NaN, and --check estimates it from paths. "
        warnings.warn(far_message(far, total, outcome), stacklevel=1)
    if not solution.converged:
        warnings.warn(f"This run did not converge. {solution.reason}", stacklevel=1)
    return solution.converged


COMMANDS = {"list": list_problems, "solve": solve, "evaluate": evaluate, "check": check}
