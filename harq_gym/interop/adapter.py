"""`PolicyAdapter`: the steps adapt and classify, for a policy on one of the link's environments."""

from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from harq_gym._runtime import Array, checks
from harq_gym.envs.feedback import ROUNDS_OF_HEAD, ROUNDS_OF_NEXT
from harq_gym.envs.single import MultiPacketHARQEnv
from harq_gym.interop.acting import check_fits, check_made_for
from harq_gym.interop.steps.adapt import Adapted, adapt
from harq_gym.interop.steps.classify import PolicyKind, classify
from harq_gym.interop.steps.onnx_policy import OnnxPolicy, opened
from harq_gym.interop.unwrapping import Stack, episode_under, stack_of

#: A time limit costs the packets that it cuts off. From here on a score gives them credit.
LONG_EPISODE = 200
_TURNS_IN_A_LONG_EPISODE = 60  # of each HARQ process, since a reset cuts off the packets of all


class PolicyAdapter:
    """A policy gets what the wrappers of `env` make of the observations, with two exceptions.

    Our baselines and the agents of run folders say what they were `_made_for`. They act through
    the wrappers that keep those spaces, and skip the rest. A model that was imported from a file
    brings its `_wrapped_env`, which takes the place of the wrappers.

    Attributes:
        actor: The adapted policy.
        stack: The link, the episodes and the wrappers through which it is scored.
        kind: Until it has been `classified`, this is the kind that assumes nothing.
        remembers_past_packets: Whether a `state` that it hands back may outlast pending packets.
        episode: The blocks in an episode, or None if episodes are so long as to be the long run.
        has_short_episodes: Whether the packets that a time limit cuts off must lower its score.
    """

    def __init__(self, policy: Any, env: Any, deterministic: bool = True) -> None:
        deterministic = checks.flag("deterministic", deterministic)
        stack = stack_of(env)
        self.policy = policy
        self.task = stack.task
        self.kind = PolicyKind.STATEFUL
        self.remembers_past_packets: bool = getattr(policy, "_remembers_past_packets", True)
        is_ours = hasattr(policy, "_made_for") and not hasattr(policy, "_wrapped_env")
        self.actor = (self._ours if is_ours else self._others)(stack, deterministic)
        assert isinstance(self.actor.wrapping, Stack)
        self.stack = self.actor.wrapping
        self.policy = self.actor.policy  # a path has been opened by now
        is_exported = isinstance(self.policy, OnnxPolicy) and self.policy.is_as_exported
        self._never_varies = (is_exported or (is_ours and deterministic)) and self.stack.is_bare
        self.episode = episode_under(self.stack.time_limit)
        shortest = max(LONG_EPISODE, _TURNS_IN_A_LONG_EPISODE * self.task.link.harq_processes)
        self.has_short_episodes = (self.stack.time_limit or shortest) < shortest

    def _ours(self, stack: Stack, deterministic: bool) -> Adapted:
        check_fits(self.policy, self.task)
        stack = stack.for_baselines()
        # A baseline that traps the link is there to show the trap, so no reset frees it.
        if not self.remembers_past_packets:
            stack = replace(stack, restarts=False)
        actor = Adapted(self.policy, self.task.encoding.space(), stack, deterministic)
        if not stack.is_bare:  # a wrapper's noise may leave the space
            space = self.task.observation_space()
            actor.observation_maps = [partial(np.clip, a_min=space.low, a_max=space.high)]
        return actor

    def _others(self, stack: Stack, deterministic: bool) -> Adapted:
        policy = self.policy
        task = self.task
        if hasattr(policy, "_wrapped_env"):
            check_made_for(policy._made_for, task)
            stack = stack_of(policy._wrapped_env(partial(MultiPacketHARQEnv.from_task, task)))
        actor = adapt(policy, task.observation_space(), task.encoding.space(), stack, deterministic)
        if actor.home:
            check_made_for(actor.home.task.describe("env_id", "show_snr", "rates"), task)
        if stack.is_bare:
            check_fits(policy, task)
        return actor

    def classified(self) -> "PolicyAdapter":
        """Return this adapter with the policy's `kind`, and the `actor` that `classify` gives."""
        # If only its memory is in question, one observation will tell.
        observations = self.task.first_observation()[None] if self._never_varies else None
        other = copy(self)
        other.actor, other.kind = classify(self.actor, observations, self._as_sent)
        return other

    def _as_sent(self, obs: Array, actions: Array) -> Array:
        """Return each block's mode, share and rate. Many actions come to the same."""
        rounds = np.rint(obs[:, [ROUNDS_OF_HEAD, ROUNDS_OF_NEXT]] * self.task.link.max_rounds)
        action = self.task.encoding.decode(actions, len(obs))
        return np.transpose(action.as_sent(*rounds.T.astype(np.int64)))

    @property
    def in_bare_spaces(self) -> Any:
        """The policy with the wrappers folded into it, or None if some are not mere maps."""
        return self.policy if self._never_varies else self.actor.folded()

    def with_resets(self) -> "PolicyAdapter":
        """Return this adapter, scored in episodes even where the long run is a trap."""
        other = copy(self)
        other.stack = replace(self.stack, restarts=True)
        return other


def adapter_for(policy: Any, stack: Stack, deterministic: bool = True) -> PolicyAdapter:
    """On the stack's link, but with the `actions` and `history` that the policy was made for."""
    policy = opened(policy)
    is_graph = isinstance(policy, OnnxPolicy)
    made_for = policy.interface if is_graph else getattr(policy, "_made_for", {})
    task = stack.task
    if made_for.get("env_id", task.env_id) == task.env_id:
        task = replace(
            task, **{key: made_for[key] for key in ("actions", "history") if key in made_for}
        )
    return PolicyAdapter(policy, stack.on(task), deterministic)
