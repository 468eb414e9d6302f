"""Today's check of a network that an earlier run trained and kept."""

import keras

import fbsnns
from benchmarks.run import Job
from fbsnns.checking import estimator_for
from fbsnns.checks.coverage import Coverage, training_paths
from fbsnns.checks.verdict import check_start
from fbsnns.storage.checkpoints import table


def checked_again(job: Job, problem: fbsnns.Problem) -> fbsnns.Solution:
    model = keras.saving.load_model(job.network)
    model.problem = problem
    u, numerics = model.frozen(), model.analysis().numerics
    verdict = check_start(estimator_for(numerics, u, u.facts.effort), True, None)
    coverage = Coverage.of(problem.equation, u, training_paths(numerics, u))
    return fbsnns.Solution(u, verdict, table([]), 0, coverage, lambda: problem, lambda: model)
