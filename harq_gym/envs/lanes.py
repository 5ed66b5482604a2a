"""`Lanes`: many copies of a task that run for ever, with no notion of an episode."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from harq_gym._types import Array
from harq_gym.envs.kernel import step_lanes
from harq_gym.envs.task import Task
from harq_gym.link.stream import SnrStream

_FLOAT32, _INT64, _BOOL = np.dtype(np.float32), np.dtype(np.int64), np.dtype(bool)


class Lanes:
    def __init__(self, task: Task, rngs: Sequence[np.random.Generator], count: int) -> None:
        self.task, self.count = task, count
        self.stream = SnrStream(task.link._channel, rngs, count)
        self.state, self._history = task.idle_lanes(count)
        self._settings, self._curve = task.settings(), task.link._curve
        self._action_shape = (count, *task.encoding.shape)
        self._obs_shape = (count, task.observation_size)
        self._all = np.ones(count, bool)

    def restart(self, mask: Array) -> Array:
        """Empty the lanes in `mask`, whose channels run on, and return their observations."""
        self.state[:, mask], self._history[mask] = 0, 0
        return self.task.observe(np.zeros((4, mask.sum())), self.stream.last[mask])

    def step(self, actions: Any) -> tuple[Array, Array, dict[str, Any]]:
        """Observations, rewards and Gymnasium's vector `info`, all in new arrays."""
        count, stream = self.count, self.stream
        if not (
            type(actions) is np.ndarray
            and actions.dtype is _FLOAT32
            and actions.shape == self._action_shape
            and actions.flags.carray
        ):
            actions = self.task.encoding.as_array(actions, (count,)).reshape(count, -1)

        obs, reals = np.empty(self._obs_shape, _FLOAT32), np.empty((3, count))
        integers, acks = np.empty((2, count), _INT64), np.empty((2, count), _BOOL)
        if not step_lanes(
            self._settings, self._curve, self.state, self._history, stream.rows, stream.cursor,
            actions, obs, reals, integers, acks,
        ):  # fmt: skip
            raise self.task.encoding.invalid()
        stream.advance()

        present = self._all.copy()
        info = {
            "snr": reals[2], "_snr": present,
            "mode": integers[0], "_mode": present,
            "p": reals[1], "_p": present,
            "ack_head": acks[0], "_ack_head": present,
            "ack_next": acks[1], "_ack_next": present,
            "lost": integers[1], "_lost": present,
        }  # fmt: skip
        return obs, reals[0], info
