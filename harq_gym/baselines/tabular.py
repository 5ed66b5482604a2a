"""A grid's policy, acting on the link's real, continuous state."""

from typing import Any

from harq_gym._compiled import compiled
from harq_gym._types import Array
from harq_gym.baselines.policy import Baseline
from harq_gym.checks import InputError
from harq_gym.envs.feedback import Amis
from harq_gym.envs.task import Task
from harq_gym.exact.states import Points, States
from harq_gym.link.modes import DROP, ONE_PACKET, SUPERPOSITION
from harq_gym.link.modulation import snr_for_capacity


class TabularPolicy(Baseline):
    """Takes the action of the cell that the observation lies in, with p fitted to the AMI.

    `modes` and `shares` hold that action for each of the solution's `states`.
    """

    _depends_on = ("env_id", "actions", "joint", "max_rounds", "observation_size")

    def __init__(self, task: Task, states: States, modes: Array, shares: Array) -> None:
        super().__init__(task)
        self._states, self.modes, self.shares = states, modes, shares
        self._follows_ami = task.actions != "discrete" and task.feedback.shows_state

    def _decide(self, obs: Array, state: Any, episode_start: Any) -> tuple[Array, Array, None]:
        self._check_observations(obs)
        assert isinstance(self._task.feedback, Amis)
        link_state, last_snr = self._task.feedback.read(obs)
        K = self._task.link.max_rounds
        if max(link_state.k1.max(), link_state.k2.max()) >= K:
            raise InputError(f"observation shows a packet with all its {K} rounds used")
        return *self._choose(self._states.locate(link_state, last_snr)), None

    def _choose(self, points: Points) -> tuple[Array, Array]:
        index, link = self._states.index(points), self._task.link
        mode, p = self.modes[index], self.shares[index]
        if self._follows_ami:
            planned_need = link.rate - self._states.points.I1[index]
            _keep_head_threshold(
                mode, p, planned_need, link.rate - points.I1, link.parts.input.curve
            )
        return mode, p


@compiled
def _keep_head_threshold(
    mode: Array, p: Array, planned_need: Array, need: Array, curve: Array | None
) -> None:
    """Adjust p so that the head decodes above the same SNR as it would from its cell's midpoint.

    A good share is often just enough: for a measured SNR that many blocks have, or for what a
    saturating input or a superposed layer can carry. Unadjusted, half of each cell would miss.
    """
    for lane in range(len(p)):
        if mode[lane] in (ONE_PACKET, DROP):
            continue
        ratio = max(need[lane], 0.0) / planned_need[lane]
        if mode[lane] == SUPERPOSITION:  # p is proportional to sinr / (1 + sinr)
            sinr = snr_for_capacity(max(need[lane], 0.0), curve)
            ratio = (1 + 1 / snr_for_capacity(planned_need[lane], curve)) / (1 + 1 / sinr)
        p[lane] = min(max(p[lane] * ratio, p[lane] / 16), 1 - (1 - p[lane]) / 16)
