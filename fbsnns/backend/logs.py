"""Keeps TensorFlow's log lines and NumPy's warnings out of our output, while one of our calls runs.

TensorFlow's C++ core writes straight to the process's standard error, and reads its log level only
once, when it is imported. So its lines can be left out only by filtering that stream.
"""

import contextlib
import os
import re
import sys
import tempfile
import threading
import warnings
from collections.abc import Iterator
from typing import BinaryIO

_RECORD = re.compile(
    rb"(?:[IWE]\d{4} [\d:.]+ +\d+|\d{4}-\d\d-\d\d [\d:.]+: [IWE]) \S+:\d+\] .*\n"
    rb"(?:To enable the following .*\n|=== Source Location Trace.*\n(?:\S+:\d+\s*\n)*)?"
    rb"|WARNING: All log messages before absl::.*\n"
)
# A run that meets a NaN or an infinity reports that itself, with its cause.
_NUMPY = r"All-NaN|Mean of empty|Degrees of freedom|(overflow|invalid value|divide by zero) enc"
_POLL = 0.05  # Seconds for which other output may wait.

_lock, _open = threading.Lock(), contextlib.ExitStack()
_callers = 0
_terminals: list[bool] = []  # While the stream is filtered: whether it leads to a terminal.


def is_terminal() -> bool:
    """Whether `sys.stderr` leads to a terminal, perhaps through the filter."""
    return sys.stderr.isatty() or sys.stderr is sys.__stderr__ and any(_terminals)


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Everything is as it was once the last thread has left.

    The stream is left alone if TF_CPP_MIN_LOG_LEVEL asks for all of the log, or for none of it.
    """
    global _callers
    with _lock:
        if not _callers:
            if sys.__stderr__ and os.environ.get("TF_CPP_MIN_LOG_LEVEL") not in ("0", "3"):
                _open.enter_context(without_tensorflow_log())
            _open.enter_context(warnings.catch_warnings())
            warnings.filterwarnings("ignore", _NUMPY, RuntimeWarning, "fbsnns|numpy|matplotlib")
        _callers += 1
    try:
        yield
    finally:
        with _lock:
            _callers -= 1
            if not _callers:
                _open.close()


@contextlib.contextmanager
def without_tensorflow_log() -> Iterator[None]:
    """Standard error goes to a file, from which a thread passes on all but TensorFlow's lines.

    A pipe would not do: once it was full, C++ code that holds Python's lock would wait for ever.
    """
    with contextlib.ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
        sink, source = (
            stack.enter_context(open(os.path.join(folder, "stderr"), mode, buffering=0))
            for mode in ("ab", "rb")
        )
        real, done = stack.enter_context(open(os.dup(2), "wb", buffering=0)), threading.Event()
        thread = threading.Thread(target=_forward, args=(source, real, done), daemon=True)
        _terminals.append(real.isatty())
        os.dup2(sink.fileno(), 2)
        thread.start()
        try:
            yield
        finally:
            os.dup2(real.fileno(), 2)
            _terminals.pop()
            done.set()
            thread.join()


def _forward(source: BinaryIO, real: BinaryIO, done: threading.Event) -> None:
    ended = False
    with contextlib.suppress(OSError):  # Its reader may have gone.
        while not ended:
            ended = done.wait(_POLL)
            real.write(_RECORD.sub(b"", source.read()))
