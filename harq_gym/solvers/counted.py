"""A solution whose figures are a plain count of its policy, in place of its model's."""

from dataclasses import replace

import numpy as np

from harq_gym.mdp.counting import count
from harq_gym.mdp.policy_evaluation import SIMULATED
from harq_gym.mdp.transitions import LongRun
from harq_gym.solvers.cache import Entry, cached_for
from harq_gym.solvers.solution import Solution

_USUAL_BLOCKS = 2e6
_USUAL_CODED_BLOCKS = 2.5e5


def with_counted_figures(proposed: Solution, blocks: float | None = None) -> Solution:
    """Its `error` and `outage_interval` are the count's. Its upper bound stays the model's."""
    task = proposed._task
    blocks = blocks or (_USUAL_CODED_BLOCKS if task.link.code else _USUAL_BLOCKS)

    def counted() -> Entry:
        earned, half_width, interval = count(proposed.policy, task, blocks)
        return {"figures": np.array([half_width, *interval, *earned.means])}

    # The model's own figures tell the policies of one task apart.
    key = [blocks, proposed.kind.name, proposed._long_run.means]
    error, low, high, *earned = cached_for("count", task, key, counted)["figures"].tolist()
    return replace(
        proposed,
        _long_run=LongRun.of(earned),
        _find_error=lambda: error,
        _find_bound=lambda: proposed._bound,
        method=SIMULATED,
        outage_interval=(low, high),
    )
