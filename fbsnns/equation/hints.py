"""The one-line fix for a function that TensorFlow cannot trace or run."""

import linecache
import re
import traceback
from pathlib import Path

_WHERE = "Use tf.where(condition, a, b), or tf.maximum and tf.minimum, in place of"
# The first pattern that the failing line or the error's text matches gives the hint.
_HINTS = (
    (r"\binterp\(", "np.interp cannot take a tensor: use tf.searchsorted and tf.gather, or ramps."),
    (r"returned complex", "Take tf.math.real of the result, if that is what you mean."),
    (r"returned a pandas", "Put it in the order of the states, and return its .to_numpy()."),
    (r"/pandas/", "pandas cannot take a tensor: put x first, as in x * series.to_numpy()."),
    (
        r"tensor' object has no attribute",
        "A tensor lacks NumPy's methods: write tf.reduce_mean(x, axis=1) for x.mean(axis=1).",
    ),
    (
        r"iterating over a symbolic",
        "Python cannot loop over a tensor: use tf.reduce_max(x, axis=1) for max(x), and so on.",
    ),
    (
        r"does not match type int32 of argument 'x'",
        "Put the tensor first, as in tf.maximum(x, 0), so that the constant takes its type.",
    ),
    (r"tf\.(cond|case)\(|cond/", f"{_WHERE} tf.cond, which cannot decide row by row."),
    (r"python `bool`", f"{_WHERE} Python's if, max and min."),
    (
        r"int\(\) argument|list indices|\[int\(",
        "Look a table up with tf.gather(table, tf.cast(t, tf.int32)), not with int(t).",
    ),
    (
        r"must be real number|float\(\) argument|(?<![.\w])(math\.\w+|float)\(",
        "The math module and float() cannot take a tensor: use tf.exp for math.exp, and so on.",
    ),
    (
        r"interpreted as an integer",
        "Python cannot read a tensor's value: use tf.exp for math.exp, tf.gather for a table.",
    ),
    (r"numpy", "NumPy cannot take a tensor: use tf.exp for np.exp, tf.reduce_sum for np.sum."),
    (r"float64|double", "Give each constant the argument's type: tf.cast(constant, x.dtype)."),
)


def hint(error: BaseException) -> str:
    """A sentence and a space, or nothing."""
    frames = traceback.extract_tb(error.__traceback__)
    lines = [linecache.getline(frame.filename, frame.lineno or 0) for frame in frames]
    names = [f"{frame.name}(" for frame in frames]
    names += ["/pandas/" for frame in frames if "pandas" in Path(frame.filename).parts]
    text = " ".join([str(error), *names]).lower()
    code = " ".join(
        line
        for line in lines
        if re.search(r"tf\.(cond|case)\(|\[int\(|(?<![.\w])math\.\w+\(", line)
    )
    return next((f"{fix} " for pattern, fix in _HINTS if re.search(pattern, text + code)), "")
