import gc
import os
import signal

import pytest

# Tests run one process per core, so more threads would only fight.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# Every number is computed afresh, and a slow machine adds no lines to stderr.
os.environ["HARQ_GYM_CACHE"] = os.environ["HARQ_GYM_PROGRESS"] = "off"

# torch, Sionna and numba hold millions of objects, which need not be swept so often.
gc.set_threshold(100_000)

# A shell starts background jobs with Ctrl-C ignored, and some tests press it.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        quick = item.get_closest_marker("slow_except")
        if quick and item.callspec.id not in quick.args:
            item.add_marker("slow")


@pytest.fixture
def short_counts(monkeypatch):
    """For tests of tables with rates that need no exact figure: OLLA is tuned only roughly."""
    from harq_gym.scoring import evaluation, reference, tuned_olla
    from harq_gym.solvers import outage_limit

    monkeypatch.setattr(tuned_olla, "_BLOCKS_PER_STAGE", 1)
    monkeypatch.setattr(tuned_olla, "_BOX_WIDTHS", (1.0, 0.5))
    monkeypatch.setattr(outage_limit, "_COUNTED_BLOCKS", 200_000)
    monkeypatch.setattr(evaluation, "_FALLBACK_STEPS", 100_000)
    yield
    for remembered in (reference.reference_for, reference._score_of, tuned_olla._tuned):
        remembered.cache_clear()
    tuned_olla._simulated_lanes.cache_clear()
