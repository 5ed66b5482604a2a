"""What our policies share under link adaptation: the CSI they act on, and notes by process."""

from abc import abstractmethod
from typing import Any, NamedTuple

import numpy as np

from harq_gym._runtime import Array
from harq_gym.envs.rate_feedback import RateFeedback
from harq_gym.envs.task import Task
from harq_gym.link.action import RateAction
from harq_gym.policies.base import Baseline


class Csi(NamedTuple):
    """The channel state information that a policy acts on, as a linear SNR for each lane."""

    report: Array  # for the coming block
    hindsight: Array | None = None  # a later estimate for this HARQ process's last block, if any
    # The standard deviation of each one's amplitude, over that amplitude, if it is known.
    spread: Array | None = None
    hindsight_spread: Array | None = None


class RatePolicy(Baseline):
    """A policy that acts on `Csi`. By itself it takes that from the observation's report.

    Another such policy can wrap it, and hand it better CSI: see `tracker`.
    """

    _depends_on = (*Baseline._depends_on, "rates")

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        assert isinstance(task.feedback, RateFeedback)
        self._feedback = task.feedback

    def _decide(self, obs: Array, state: Any, episode_start: Any) -> tuple[RateAction, Any]:
        self._check_observations(obs)
        starts = np.broadcast_to(np.asarray(episode_start, bool), len(obs))
        return self._decide_on(obs, Csi(self._feedback.reports(obs)), state, starts)

    @abstractmethod
    def _decide_on(self, obs: Array, csi: Csi, state: Any, starts: Array) -> tuple[RateAction, Any]:
        """Return each lane's action and the new memory. `starts` marks lanes in a new episode."""

    def _notes(self, notes: Array | None, starts: Array) -> Array:
        """Return what the policy noted at its last N decisions, in the shape (lanes, N).

        N HARQ processes take turns. So the first column, which is the oldest, was noted at the last
        turn of the process that decides now. A new episode begins with zeros.
        """
        if notes is None:
            return np.zeros((len(starts), self._task.link.harq_processes), np.intp)
        notes = notes.reshape(len(starts), -1)
        return np.where(starts[:, None], 0, notes) if starts.any() else notes


def with_note(notes: Array, newest: Array) -> Array:
    """Return `notes` without their oldest column, and with `newest` as the last."""
    return np.concatenate([notes[:, 1:], newest[:, None]], axis=1)
