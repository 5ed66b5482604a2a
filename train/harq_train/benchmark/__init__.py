"""The benchmark: tasks x agents x seeds. `run_trial` and `published` are its public interface.

The modules, in reading order:

A run
    tasks, defaults     name the tasks, and the usual seeds and budgets.
    trial               hands a learner its environments.
    scoring             runs a learner on a trial, and scores its policy.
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

import lazy_loader as _lazy_loader

# The names in `__init__.pyi` are loaded on first use,
# so that `harq-gym --help` does not wait for them.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
