"""Optima kept on disk."""

from collections.abc import Callable

import numpy as np

from harq_gym._types import Array
from harq_gym.envs.task import Task
from harq_gym.exact.long_run import LongRun
from harq_gym.exact.policy_iteration import Optimum
from harq_gym.exact.states import States
from harq_gym.waits import cached


def kept(
    kind: str, task: Task, options: object, compute: Callable[[], dict[str, Array]]
) -> dict[str, Array]:
    """What `compute` returns, from disk if it can be. `options` are JSON values and arrays."""
    if (link := task.link.fingerprint) is None:
        return compute()
    view = task.describe("env_id", "actions", "history", "feedback_bits", "show_snr")
    return cached(kind, [link, view, options], compute)


def kept_optimum(
    kind: str, task: Task, states: States, options: object, solve: Callable[[], Optimum]
) -> Optimum:
    """The optimum on `states`."""

    def compute() -> dict[str, Array]:
        best = solve()
        *figures, distribution = best.long_run
        numbers = np.array([best.gain, best.iterations, *figures])
        arrays = {"mode": best.mode, "p": best.p, "h": best.h}
        return arrays | {"distribution": distribution, "numbers": numbers}

    entry = kept(kind, task, [states.edges, states.channels, options], compute)
    gain, iterations, throughput, losses, outage = entry["numbers"].tolist()
    long_run = LongRun(throughput, losses, outage, entry["distribution"])
    return Optimum(states, entry["mode"], entry["p"], entry["h"], gain, long_run, int(iterations))
