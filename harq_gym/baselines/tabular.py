"""A grid's policy, acting on the link's real, continuous state."""

from functools import cached_property
from typing import Any

import numpy as np

from harq_gym._compiled import compiled
from harq_gym._types import Array
from harq_gym.baselines.policy import Baseline
from harq_gym.checks import InputError
from harq_gym.envs.feedback import Amis
from harq_gym.envs.task import Task
from harq_gym.exact.hazard import missing_ami
from harq_gym.exact.states import Points, States
from harq_gym.link.modes import DROP, ONE_PACKET, SUPERPOSITION
from harq_gym.link.modulation import snr_for_capacity

_LEAST_NEED = 1e-12  # bits; one more round may itself be enough, and needs are divided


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
            planned_need = self._need(points.layer, self._states.points.I1[index])
            need = self._need(points.layer, points.I1)
            _keep_head_threshold(mode, p, planned_need, need, link.parts.input.curve)
        return mode, p

    def _need(self, layer: Array, ami: Array) -> Array:
        """The AMI that the head lacks."""
        states = self._states
        if states.sharp:
            return states.link.parts.decoder.ami_limit - ami
        rounds, cell = states.counters[layer, 0], states.cell(ami)
        low, high = self._need_at_edges[rounds, cell], self._need_at_edges[rounds, cell + 1]
        return low + (high - low) * (ami - states.edges[cell]) / np.diff(states.edges)[cell]

    @cached_property
    def _need_at_edges(self) -> Array:
        return np.maximum(missing_ami(self._states.link, self._states.edges), _LEAST_NEED)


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
