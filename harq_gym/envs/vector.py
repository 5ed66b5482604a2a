"""The native vector environments behind `gym.make_vec`."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np
from gymnasium.vector import AutoresetMode

from harq_gym._runtime import Array, InputError
from harq_gym.envs.base import ActsOnTask
from harq_gym.envs.episodes import VectorOfEpisodes
from harq_gym.envs.ids import MULTI_BIT, ONE_BIT, RATE, RATE_ONE_BIT
from harq_gym.envs.lanes import Hidden, Lanes
from harq_gym.envs.rendering import RENDER_METADATA, Recorder
from harq_gym.envs.task import Task
from harq_gym.link.records import State

_MOST_GIGABYTES = 4
# An observation is held as two results, a kept copy, the history, and its space's bounds.
_BYTES_PER_ENTRY = 26
# At their peak, as a reset draws the channel's past.
_BYTES_OF_A_CHANNEL = 8000
_BYTES_PER_PAST_BLOCK = 48


def _check_memory(task: Task, lanes: int) -> None:
    link = task.link
    of_one_lane = task.observation_size * _BYTES_PER_ENTRY * link.harq_processes
    causes = f"history={task.history}"
    if link.rates and link.parts.channel.has_memory:
        of_one_lane += _BYTES_OF_A_CHANNEL + _BYTES_PER_PAST_BLOCK * link.csi_period
        causes += ", on a channel with memory,"
    if (gigabytes := lanes * of_one_lane / 1e9) > _MOST_GIGABYTES:
        raise InputError(
            f"num_envs={lanes} with {causes} needs about {gigabytes:.0f} GB, and "
            f"the limit is {_MOST_GIGABYTES}: use fewer lanes or a shorter history"
        )


class MultiPacketHARQVectorEnv(ActsOnTask, VectorOfEpisodes):
    """`num_envs` copies of `MultiPacketHARQEnv`, stepped by one compiled call.

    `VectorOfEpisodes` says how it seeds its lanes and ends their episodes.
    """

    metadata = {**RENDER_METADATA, "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012
    _env_id: ClassVar[str] = MULTI_BIT

    def __init__(
        self,
        num_envs: int = 1,
        *,
        max_episode_steps: int | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
        **arguments: Any,
    ) -> None:
        self._set_up_episodes(num_envs, max_episode_steps, autoreset_mode)
        self._set_up(Task.from_arguments(self._env_id, **arguments), render_mode)

    @classmethod
    def from_task(cls, task: Task, num_envs: int) -> Self:
        """For a task of any id whose arguments have been checked. There is no time limit."""
        envs = cls.__new__(cls)
        envs._set_up_episodes(num_envs, None, AutoresetMode.NEXT_STEP)
        envs._set_up(task, None)
        return envs

    def _set_up(self, task: Task, render_mode: str | None) -> None:
        self._task = task
        _check_memory(task, self.num_envs)
        self._set_up_spaces(task.observation_space(), task.encoding.space())
        self.render_mode = render_mode
        self._recorder = None if render_mode is None else Recorder(render_mode, task.link)

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Array, dict[str, Any]]:
        means = self._asked_means(options, self.num_envs, "reset_mask")
        obs, info = self._reset(seed, options, self._task.empty_info, means)
        assert self._lanes is not None
        return obs, info | self._lanes.cqi_info()

    def _new_lanes(self, rngs: Sequence[np.random.Generator]) -> Lanes:
        return Lanes(self._task, rngs, self.num_envs)

    def _autoreset(self, obs: Array, reward: Array, truncated: Array, info: dict[str, Any]) -> None:
        super()._autoreset(obs, reward, truncated, info)
        assert self._lanes is not None
        info |= self._lanes.cqi_info()  # a new episode may draw a new bias or mean SNR

    def _before_autoreset(self, truncated: Array) -> None:
        assert self._lanes is not None
        state, last_snr, means = self._lanes.hidden().take(truncated)
        self._at_truncation = np.array([*state, last_snr, means])

    def hidden_at_truncation(self) -> Hidden:
        """The truth about the lanes that a same-step autoreset last emptied, just before it did."""
        *state, last_snr, means = self._at_truncation
        return Hidden(State(*state), last_snr, means)

    def render(self) -> Any:
        if self._recorder is None or self._lanes is None:
            return None
        hidden = self._lanes.hidden()
        return tuple(self._recorder.draw(hidden, lane) for lane in range(self.num_envs))


class MultiPacketHARQOneBitVectorEnv(MultiPacketHARQVectorEnv):
    """`num_envs` copies of `MultiPacketHARQOneBitEnv`."""

    _env_id = ONE_BIT


class MultiPacketHARQRateVectorEnv(MultiPacketHARQVectorEnv):
    """`num_envs` copies of `MultiPacketHARQRateEnv`."""

    _env_id = RATE


class MultiPacketHARQRateOneBitVectorEnv(MultiPacketHARQVectorEnv):
    """`num_envs` copies of `MultiPacketHARQRateOneBitEnv`."""

    _env_id = RATE_ONE_BIT
