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
