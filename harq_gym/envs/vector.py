"""The native vector environments behind `gym.make_vec`."""

import sys
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import gymnasium as gym
import numpy as np
from gymnasium.utils.seeding import np_random
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from harq_gym._runtime import Array, InputError, checks
from harq_gym.envs.base import ActsOnTask
from harq_gym.envs.ids import MULTI_BIT, ONE_BIT, RATE, RATE_ONE_BIT
from harq_gym.envs.lanes import Hidden, Lanes
from harq_gym.envs.rendering import RENDER_METADATA, Recorder
from harq_gym.envs.task import Task
from harq_gym.link.records import State

MAX_LANES = 2**20
_NO_LIMIT = sys.maxsize // 2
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


class MultiPacketHARQVectorEnv(ActsOnTask, VectorEnv[Array, Array, Array]):
    """`num_envs` copies of `MultiPacketHARQEnv`, stepped by one compiled call.

    `reset(seed=s)` feeds all lanes from one generator, so runs with different seeds share no
    channel. With a list of seeds, lane i sees the SNRs of a single environment seeded `seed[i]`.

    Args:
        max_episode_steps: Blocks until truncation; None or -1 for no limit.
        autoreset_mode: A `gymnasium.vector.AutoresetMode` or its value. The default, next-step,
            spends a step with reward 0 on each reset, which lowers a mean over steps.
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
        self.num_envs = checks.integer("num_envs", num_envs, 1, MAX_LANES)
        self._limit = _NO_LIMIT
        if max_episode_steps not in (None, -1):
            self._limit = checks.integer("max_episode_steps", max_episode_steps, 1, _NO_LIMIT)
        if not isinstance(autoreset_mode, AutoresetMode):
            checks.choice("autoreset_mode", autoreset_mode, [mode.value for mode in AutoresetMode])
        self.autoreset_mode = AutoresetMode(autoreset_mode)
        self.metadata = {**self.metadata, "autoreset_mode": self.autoreset_mode}
        self._set_up(Task.from_arguments(self._env_id, **arguments), render_mode)

    @classmethod
    def from_task(cls, task: Task, num_envs: int) -> Self:
        """For a task of any id whose arguments have been checked. There is no time limit."""
        envs = cls.__new__(cls)
        envs.num_envs = num_envs
        envs._limit = _NO_LIMIT
        envs.autoreset_mode = AutoresetMode.NEXT_STEP
        envs._set_up(task, None)
        return envs

    def _set_up(self, task: Task, render_mode: str | None) -> None:
        self._task = task
        _check_memory(task, self.num_envs)
        self.single_observation_space = task.observation_space()
        self.single_action_space = task.encoding.space()
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.render_mode = render_mode
        self._recorder = None if render_mode is None else Recorder(render_mode, task.link)

        self._obs = np.zeros((self.num_envs, task.observation_size), np.float32)
        self._no_lane = np.zeros(self.num_envs, bool)
        # One clock and a deadline per lane, so that an ordinary step touches no counter array.
        self._clock = 0
        self._deadlines = np.full(self.num_envs, self._limit)
        self._first_deadline = self._limit

    @property
    def max_episode_steps(self) -> int | None:
        return None if self._limit == _NO_LIMIT else self._limit

    @property
    def has_ended(self) -> Array:
        """Whether each lane's episode is over. Under next-step autoreset it rests for a step."""
        return self._deadlines <= self._clock

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Array, dict[str, Any]]:
        means = self._asked_means(options, self.num_envs, "reset_mask")
        if options and "reset_mask" in options:
            mask = self._checked_mask(options["reset_mask"], seed)
        else:
            mask = np.ones(self.num_envs, bool)
            self._seed(int(seed) if isinstance(seed, np.integer) else seed)
            if self._recorder:
                self._recorder.clear()
        obs = self._obs.copy()
        self._restart(mask, obs, means)
        self._obs = obs.copy()
        info: dict[str, Any] = {}
        for key, value in self._task.empty_info.items():
            info |= {key: np.full(self.num_envs, value), f"_{key}": self._no_lane.copy()}
        return obs, info

    def _seed(self, seed: int | Sequence[int | None] | None) -> None:
        if isinstance(seed, Sequence | np.ndarray):
            seeds = np.asarray(seed).tolist()
            if len(seeds) != self.num_envs:
                raise InputError(f"seed must be one integer or a list of {self.num_envs}")
            if any(lane_seed is not None for lane_seed in seeds):
                rngs = [np_random(lane_seed)[0] for lane_seed in seeds]
                self._lanes = Lanes(self._task, rngs, self.num_envs)
                self.np_random = rngs[0]
        else:
            super().reset(seed=seed)
        if self._lanes is None or self._lanes.stream.rngs[0] is not self.np_random:
            self._lanes = Lanes(self._task, [self.np_random], self.num_envs)

    def _checked_mask(self, mask: Any, seed: Any) -> Array:
        if self._lanes is None:
            raise gym.error.ResetNeeded("call reset() without a reset_mask first")
        if not isinstance(mask, np.ndarray) or mask.dtype != bool or mask.shape != (self.num_envs,):
            raise InputError(f"reset_mask must be a bool array of shape ({self.num_envs},)")
        if seed is not None:
            raise InputError("seed cannot go with reset_mask: the other lanes' channels run on")
        return mask

    def _restart(self, mask: Array, obs: Array, means: Array | None = None) -> None:
        assert self._lanes is not None
        obs[mask] = self._lanes.restart(mask, means)
        self._deadlines[mask] = self._clock + self._limit
        self._first_deadline = int(self._deadlines.min())

    def step(self, actions: Any) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        if self._lanes is None:
            raise gym.error.ResetNeeded("call reset() before step()")
        resting = None
        if self._clock >= self._first_deadline:
            if self.autoreset_mode is AutoresetMode.DISABLED:
                raise gym.error.ResetNeeded(
                    "reset truncated lanes with options={'reset_mask': ...}"
                )
            resting = self.has_ended

        obs, reward, info = self._lanes.step(actions, resting)
        self._clock += 1
        terminated = self._no_lane.copy()
        truncated = self._no_lane.copy()
        if self._recorder:
            self._recorder.add(info)
        if self._clock >= self._first_deadline:
            truncated = self._deadlines == self._clock
            self._autoreset(obs, reward, truncated, info)
        # A partial reset returns the other lanes' observations, which the caller may have edited.
        self._obs = obs.copy() if self.autoreset_mode is AutoresetMode.DISABLED else obs
        return obs, reward, terminated, truncated, info

    def _autoreset(self, obs: Array, reward: Array, truncated: Array, info: dict[str, Any]) -> None:
        if self.autoreset_mode is AutoresetMode.NEXT_STEP:
            overdue = self._deadlines < self._clock
            self._restart(overdue, obs)
            reward[overdue] = 0.0
            for values in info.values():
                values[overdue] = 0
        elif self.autoreset_mode is AutoresetMode.SAME_STEP:
            final_obs = np.full(self.num_envs, None, object)
            for lane in np.flatnonzero(truncated):
                final_obs[lane] = obs[lane].copy()
            final_info = {key: values * truncated for key, values in info.items()}
            info.update(final_obs=final_obs, _final_obs=truncated.copy())
            info.update(final_info=final_info, _final_info=truncated.copy())
            assert self._lanes is not None
            state, last_snr, means = self._lanes.hidden().take(truncated)
            self._at_truncation = np.array([*state, last_snr, means])
            self._restart(truncated, obs)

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
