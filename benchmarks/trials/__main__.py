"""One trial in this process: its description comes as JSON, and its figures leave as JSON."""

import json
import pkgutil
import sys
import warnings
from pathlib import Path

import numpy as np
import tensorflow as tf

from benchmarks.run import Job

if __name__ == "__main__":
    job, answer = Job.from_json(sys.argv[1]), Path(sys.argv[2])
    if not job.case.alone:  # Side by side, spare threads only get in each other's way.
        tf.config.threading.set_intra_op_parallelism_threads(1)
        tf.config.threading.set_inter_op_parallelism_threads(1)
    warnings.filterwarnings("ignore", "Not converged")
    figures = pkgutil.resolve_name(f"benchmarks.trials.{job.case.trial}")(job)
    answer.write_text(json.dumps(figures, default=lambda value: np.asarray(value).tolist()))
