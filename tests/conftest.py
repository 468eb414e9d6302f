import functools
import gc
import os

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("TF_FORCE_GPU_ALLOW_GROWTH", "true")  # The workers share a card.
# Most of the suite's time goes into tracing and compiling graphs that run only briefly.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=1 --xla_llvm_disable_expensive_passes=true "
    "--xla_cpu_parallel_codegen_split_count=1 "
    "--xla_backend_extra_options=xla_cpu_disable_new_fusion_emitters=true",
)
# Idle threads of NumPy's BLAS and of TensorFlow's kernels spin, and take the other worker's core.
os.environ.setdefault("TF_NUM_INTRAOP_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
gc.set_threshold(100_000)

from hypothesis import settings  # noqa: E402

from fbsnns.analysis import analysis  # noqa: E402

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("quick")

# An analysis depends on nothing but its equation, so tests that reuse a problem share one.
analysis._analyse = functools.lru_cache(4)(analysis._analyse)  # noqa: SLF001


def pytest_runtest_logfinish():
    """TensorFlow keeps millions of objects, and one later collection would walk them all."""
    gc.collect()
    gc.freeze()
