import gc
import os
import signal
import sys

import pytest

# Tests run one process per core, so more threads would only fight.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# onnxruntime would report its use to its maker.
os.environ["ORT_DISABLE_TELEMETRY"] = "1"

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
        long = item.get_closest_marker("long_cases")
        if long and item.callspec.id in long.args:
            item.add_marker("long")


@pytest.fixture(scope="session", autouse=True)
def keep_datasets_out_of_the_home_folder(tmp_path_factory):
    os.environ["MINARI_DATASETS_PATH"] = str(tmp_path_factory.mktemp("datasets"))


@pytest.fixture(scope="session", autouse=True)
def keep_torch_on_one_thread():
    """Importing QuantEcon starts a pool of threads, and torch then takes its size."""
    if torch := sys.modules.get("torch"):
        torch.set_num_threads(1)


@pytest.fixture(scope="module", autouse=True)
def set_old_objects_aside():
    """The search for wrappers reads every object that is not frozen, and so does each sweep."""
    gc.collect()
    gc.freeze()


def forget_tuning():
    from harq_gym.scoring import reference
    from harq_gym.solvers import best_known, outage_limit
    from harq_gym.solvers.tuning import search, trial

    for remembered in (
        reference.reference_for, reference._score_of, best_known._best_of_all,
        outage_limit.proposals_within, search.best_settings, search._simulated_lanes,
        trial.limit_for_tuning,
    ):  # fmt: skip
        remembered.cache_clear()


@pytest.fixture
def short_counts(monkeypatch):
    """For tests of tables with rates that need no exact figure: baselines are tuned roughly."""
    from harq_gym.scoring import evaluation
    from harq_gym.solvers import counted
    from harq_gym.solvers.tuning import search, trial

    monkeypatch.setattr(search, "_BLOCKS_PER_STAGE", 1)
    monkeypatch.setattr(search, "_STAGES", 2)
    monkeypatch.setattr(trial, "_LANES", 192)
    monkeypatch.setattr(counted, "_USUAL_BLOCKS", 200_000)
    monkeypatch.setattr(evaluation, "_FALLBACK_STEPS", 100_000)
    yield
    forget_tuning()


@pytest.fixture
def no_tuning(monkeypatch, no_rivals):
    """For tests that need only the rows of a table: each rule takes the middle of its ranges."""
    from harq_gym.solvers.tuning import rules, trial

    def middle(search, max_outage):
        return [
            (each.first_low * each.first_high) ** 0.5 for each in search.rule.ranges(search.task)
        ]

    monkeypatch.setattr(rules, "best_settings", middle)
    monkeypatch.setattr(trial, "_LANES", 96)
    monkeypatch.setattr(trial, "_CODED_LANES", 24)


@pytest.fixture
def no_rivals(monkeypatch):
    """For tests of a solver's own policy: no baseline is tuned to take its place."""
    from harq_gym.solvers import best_known

    monkeypatch.setattr(best_known, "tried_baselines", lambda names, task: {})
    yield
    forget_tuning()
