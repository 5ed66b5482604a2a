"""The benchmark: tasks x agents x seeds. `run_trial` and `published` are its public interface.

The modules, in reading order:

A run
    tasks, defaults     name the tasks, and the usual seeds and budgets.
    trial               hands a learner its environments, and scores its policy.
    metered_envs, meter count the learner's blocks, and what they cost it.
    lookout             notices whether the learner wraps its environments.
    learners            finds a learner by name: one of our agents, or a user's function.

Many runs
    plan                lists the jobs that a command still has to do.
    job, isolation      run one job, in a process of its own.
    local, cluster      run many, on this machine or on Dask.
    store               keeps their results in a folder.
    published_results   holds our own results, which ship with the package.

Their results
    runs, intervals     set a run against its task's gap, and average over seeds.
    summary, speed      turn the runs of each track into rows.
    standings           puts a folder's rows among the published ones.
    cells, spreadsheets, charts, speed_charts, report   show those rows.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from harq_train.benchmark.published_results import published
    from harq_train.benchmark.trial import run_trial

__all__ = ["published", "run_trial"]

# Loaded on first use, so that `harq-gym --help` does not wait for them.
_HOMES = {"published": "published_results", "run_trial": "trial"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(_import_module(f"{__name__}.{_HOMES[name]}"), name)
