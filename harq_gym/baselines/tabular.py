"""A grid's policy, acting on the link's real, continuous state."""

from typing import Any

from harq_gym._types import Array
from harq_gym.baselines.policy import Baseline
from harq_gym.envs.task import Task
from harq_gym.exact.states import Points, States


class TabularPolicy(Baseline):
    """Takes the action of the cell that the observation lies in.

    `modes` and `shares` hold that action for each of the solution's `states`.
    """

    _depends_on = ("env_id", "actions", "joint", "max_rounds", "observation_size")

    def __init__(self, task: Task, states: States, modes: Array, shares: Array) -> None:
        super().__init__(task)
        self._states, self.modes, self.shares = states, modes, shares

    def _decide(self, obs: Array, state: Any, episode_start: Any) -> tuple[Array, Array, None]:
        self._check_observations(obs)
        link_state, last_snr = self._task.read(obs)
        K = self._task.link.max_rounds
        if link_state[[0, 2]].max() >= K:
            raise ValueError(f"observation shows a packet with all its {K} rounds used")
        return *self._choose(self._states.locate(link_state, last_snr)), None

    def _choose(self, points: Points) -> tuple[Array, Array]:
        index = self._states.index(points)
        return self.modes[index], self.shares[index]
