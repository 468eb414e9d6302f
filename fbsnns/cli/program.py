"""The command line: arguments, messages and exit statuses. TensorFlow is imported late."""

import argparse
import io
import os
import sys
import traceback
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from fbsnns.backend.environment import require_tensorflow
from fbsnns.backend.logs import without_tensorflow_log
from fbsnns.version import __version__

DONE, SYSTEM_FAILURE, BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 0, 1, 2, 3, 130


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="fbsnns",
        description="Solve high-dimensional PDEs and forward-backward SDEs with one network.",
        epilog="Exit status: 0 done, 1 could not write, 2 bad input, 3 not converged.",
    )
    parser.add_argument("--version", action="version", version=f"fbsnns {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("list", help="show the catalogue's problems and their parameters")

    solve = commands.add_parser("solve", help="solve a problem into a run folder, or resume it")
    solve.add_argument("problem", metavar="NAME|FILE.py[:VARIABLE]")
    solve.add_argument("--out", required=True, type=Path, metavar="DIR", help="the run folder")
    solve.add_argument("--start", type=Path, metavar="DIR", help="begin from this run's network")
    solve.add_argument("--recipe", default="auto", choices=("auto", "paper"))
    solve.add_argument("--seed", type=int, default=0)
    solve.add_argument("--effort", type=float, default=1.0, help="scales the steps (default 1)")
    solve.add_argument("--method", help="overrule auto, as with residual or regression")
    solve.add_argument("--time-steps", type=int, metavar="N", help="time steps in a path")
    solve.add_argument("--dtype", choices=("float32", "float64"))
    solve.add_argument(
        "--no-xla",
        dest="jit_compile",
        action="store_const",
        const=False,
        default="auto",
        help="switch XLA off, in the check too",
    )
    solve.add_argument(
        "--tolerance", type=float, help="go on until the bound is this share of the solution's size"
    )

    evaluate = commands.add_parser("evaluate", help="add u and Du to a table of t and x1..xd")
    check = commands.add_parser("check", help="add u, Du and their bounds to each row of a table")
    evaluate.add_argument("--check", action="store_true", help="add a checked u and its bound")
    for each in (solve, evaluate, check):
        each.add_argument(
            "--set",
            action="extend",
            nargs="+",
            default=[],
            metavar="KEY=VALUE",
            help="parameters of a catalogue problem, or of a function in FILE.py that builds one",
        )
    for each in (evaluate, check):
        each.add_argument("folder", type=Path, metavar="DIR")
        each.add_argument("points", metavar="POINTS.csv", help="or - for standard input")
        each.add_argument("--problem", metavar="FILE.py[:VARIABLE]", help="if a check lacks it")
        each.add_argument("--out", type=Path, metavar="FILE", help="write a file for a spreadsheet")
        each.add_argument("--encoding", help="such as cp1251, if the guess is wrong")
        each.add_argument("--decimal", choices=("point", "comma"), help="if the table is ambiguous")
    return parser


def _flush() -> None:
    """Send what is left, or drop it if the reader has gone."""
    for stream in (sys.stdout, sys.stderr):
        try:
            stream.flush()
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def _say(message: Any, *_: Any, **__: Any) -> None:
    print(f"fbsnns: {message}", file=sys.stderr)


def _users_line(error: BaseException | None, source: str) -> str:
    """The deepest line of the user's own file that had a part in an error."""
    file, found = Path(source.partition(".py:")[0].removesuffix(".py") + ".py").resolve(), ""
    while error is not None:
        for frame in traceback.extract_tb(error.__traceback__):
            if Path(frame.filename).resolve() == file:
                found = f"\n  {frame.filename}, line {frame.lineno}: {frame.line}"
        error = error.__cause__
    return found


def main(arguments: Sequence[str] | None = None) -> int:
    # The command owns its process, so it may set what the library must not.
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    options = _parser().parse_args(arguments)
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    os.environ.setdefault("TF_FORCE_GPU_ALLOW_GROWTH", "true")  # Or it takes a whole card's memory.
    try:
        with without_tensorflow_log():  # No setting turns off all that it prints on import.
            require_tensorflow()
            from fbsnns.cli import commands

            commands.start_tensorflow()
        with warnings.catch_warnings():
            warnings.showwarning = _say
            converged = commands.COMMANDS[options.command](options)
        _flush()
    except KeyboardInterrupt:
        _say(
            "interrupted."
            + (" The same command goes on from here." if options.command == "solve" else "")
        )
        return INTERRUPTED
    except BrokenPipeError:  # As after `| head`.
        _flush()
        return SYSTEM_FAILURE if options.command == "solve" else DONE
    except Exception as error:
        line = _users_line(error, getattr(options, "problem", None) or "")
        if not line and not isinstance(error, ValueError | TypeError | OSError | ImportError):
            raise  # A fault of ours: the traceback is what a report needs.
        _say(f"{error}{line}")
        missing = FileNotFoundError, IsADirectoryError, NotADirectoryError, PermissionError
        failed = isinstance(error, OSError) and not isinstance(error, missing)
        return SYSTEM_FAILURE if failed else BAD_INPUT
    return DONE if converged else NOT_CONVERGED
