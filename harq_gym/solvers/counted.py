"""A solution whose figures are a plain count of its policy, in place of its model's."""

from dataclasses import replace

import numpy as np

from harq_gym.mdp.counting import count
from harq_gym.mdp.policy_evaluation import SIMULATED
from harq_gym.mdp.transitions import LongRun
from harq_gym.solvers.cache import Entry, cached_for
from harq_gym.solvers.solution import Solution


def with_counted_figures(proposed: Solution, blocks: float) -> Solution:
    """Its `error` is that of the count. Its upper bound stays that of the model."""
    task = proposed._task

    def counted() -> Entry:
        earned, half_width = count(proposed.policy, task, blocks)
        return {"figures": np.array([half_width, *earned.means])}

    # The model's own figures tell the policies of one task apart.
    key = [blocks, proposed.kind.name, proposed._long_run.means]
    error, *earned = cached_for("count", task, key, counted)["figures"].tolist()
    return replace(
        proposed,
        _long_run=LongRun.of(earned),
        _find_error=lambda: error,
        _find_bound=lambda: proposed._bound,
        method=SIMULATED,
    )
