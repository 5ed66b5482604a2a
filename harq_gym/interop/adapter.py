"""`PolicyAdapter`: a policy together with the environment that it is scored through."""

from copy import copy
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from harq_gym._runtime import Array, InputError, checks
from harq_gym.envs.single import MultiPacketHARQEnv
from harq_gym.interop.acting import Actor, Ask, asking, check_made_for, takes_batches, takes_masks
from harq_gym.interop.batches import stacked
from harq_gym.interop.sb3_training import check_fed_as_in_training, home_of, normaliser_of
from harq_gym.interop.unwrapping import Stack, stack_of
from harq_gym.interop.wrappers import Map, copy_around, is_mapping, maps_of, normalises_observations

#: A time limit costs the packets that it cuts off. From here on a score gives them credit.
LONG_EPISODE = 200
_TURNS_IN_A_LONG_EPISODE = 60  # of each HARQ process, since a reset cuts off the packets of all
_MOST_LANES = 1024  # a wider vector would take minutes to step from Python


class PolicyAdapter:
    """A policy gets what the wrappers of `env` make of the observations, with two exceptions.

    Our baselines and the agents of run folders say what they were `_made_for`. They act through
    the wrappers that keep those spaces, and skip the rest. A model that was imported from a file
    brings its `_wrapped_env`, which takes the place of the wrappers.
    """

    def __init__(self, policy: Any, env: Any, deterministic: bool = True) -> None:
        self.policy, self.deterministic = policy, checks.flag("deterministic", deterministic)
        self.stack = given = stack_of(env)
        self.task = self.stack.task
        self.is_ours = hasattr(policy, "_made_for") and not hasattr(policy, "_wrapped_env")
        self._normaliser: Any = None
        if self.is_ours:
            Actor(policy, self.task)  # refuses a policy that does not fit
            self.stack = given.for_baselines()
            # A baseline that traps the link is there to show the trap, so no reset frees it.
            if not self.remembers_past_packets:
                self.stack = replace(self.stack, restarts=False)
        elif hasattr(policy, "_wrapped_env"):
            check_made_for(policy._made_for, self.task)
            make_bare = partial(MultiPacketHARQEnv.from_task, self.task)
            self.stack = stack_of(policy._wrapped_env(make_bare))
        elif takes_batches(policy):
            self.stack = _with_every_lane(given)
        if not self.is_ours:
            self._heed_training()
        self.ask = self._asking()
        if self.stack.is_bare:
            Actor(policy, self.task)
        elif not self.is_ours:
            self._check_shapes()

    def with_policy(self, policy: Any) -> "PolicyAdapter":
        """This adapter around a copy of its policy."""
        other = copy(self)
        vars(other).pop("in_bare_spaces", None)
        other.policy = policy
        other.ask = other._asking()
        return other

    def with_resets(self) -> "PolicyAdapter":
        """This adapter, scored in episodes even where the long run is a trap."""
        other = copy(self)
        other.stack = replace(self.stack, restarts=True)
        return other

    @property
    def needs_masks(self) -> bool:
        return self.stack.offers_masks and takes_masks(self.policy)

    @property
    def remembers_past_packets(self) -> bool:
        """Whether a `state` that it hands back may outlast the pending packets."""
        return getattr(self.policy, "_remembers_past_packets", True)

    @property
    def has_short_episodes(self) -> bool:
        shortest = max(LONG_EPISODE, _TURNS_IN_A_LONG_EPISODE * self.task.link.harq_processes)
        return (self.stack.time_limit or shortest) < shortest

    @cached_property
    def in_bare_spaces(self) -> Any:
        """The policy with the wrappers folded into it, or None if some are not mere maps."""
        if self.is_ours and self.deterministic and self.stack.is_bare:
            return self.policy
        wrappers = self.stack.wrappers
        kinds = {tuple(map(type, lane)) for lane in self.stack.lanes}
        if self.needs_masks or len(kinds) > 1 or not all(map(is_mapping, wrappers)):
            return None
        inner: Any = MultiPacketHARQEnv.from_task(self.task)
        lane_maps = []
        for wrapper in self.stack.lanes[0]:
            inner = copy_around(wrapper, inner)
            lane_maps.append(maps_of(inner))
        vector_maps = [maps_of(copy_around(w, self.stack.vector)) for w in self.stack.outer]
        return _Folded(self.ask, lane_maps + vector_maps)

    def _heed_training(self) -> None:
        """An SB3 model knows the environment it was trained in, and that one's statistics."""
        home, normaliser = home_of(self.policy), normaliser_of(self.policy)
        if home:
            check_made_for(home.task.describe("env_id", "show_snr", "rates"), self.task)
        check_fed_as_in_training(self.policy, home, self.stack)
        if normaliser and not any(map(normalises_observations, self.stack.outer)):
            beneath = (
                [] if home is None else [type(w) for w in home.wrappers if w is not normaliser]
            )
            outermost = home is None or not home.outer or home.outer[-1] is normaliser
            if beneath != list(map(type, self.stack.wrappers)) or not outermost:
                raise InputError(
                    "policy was trained under VecNormalize and with other wrappers than env has; "
                    "pass an env that is wrapped as in training, VecNormalize included"
                )
            self._normaliser = copy_around(normaliser, None)

    def _asking(self) -> Ask:
        ask = asking(self.policy, self.deterministic)
        prepare: Map
        if self._normaliser:
            prepare = self._normaliser.normalize_obs
        elif self.is_ours and not self.stack.is_bare:  # a wrapper's noise may leave the space
            space = self.task.observation_space()
            prepare = partial(np.clip, a_min=space.low, a_max=space.high)
        else:
            return ask
        return lambda obs, *rest, **masks: ask(prepare(obs), *rest, **masks)

    def _check_shapes(self) -> None:
        outermost = self.stack.wrappers[-1] if self.stack.wrappers else None
        for name in ("observation_space", "action_space"):
            own = getattr(self.policy, name, None)
            held = vars(outermost) if outermost else {}
            space = held.get(name, held.get(f"_{name}"))  # as SB3 and Gymnasium keep it
            if own is not None and space is not None and own.shape != space.shape:
                raise InputError(f"policy has the {name} {own}, but env has {space}")


def _with_every_lane(stack: Stack) -> Stack:
    """A native vector is taken apart as one lane, but a policy's memory may be sized for all."""
    lanes = getattr(stack.vector, "num_envs", 1)
    is_native = len(stack.lanes) == 1 and not stack.outer
    return (
        replace(stack, lanes=stack.lanes * lanes) if is_native and lanes <= _MOST_LANES else stack
    )


def adapter_for(policy: Any, stack: Stack, deterministic: bool = True) -> PolicyAdapter:
    """On the stack's link, but with the `actions` and `history` that the policy was made for."""
    made_for, task = getattr(policy, "_made_for", {}), stack.task
    if made_for.get("env_id", task.env_id) == task.env_id:
        task = replace(
            task, **{key: made_for[key] for key in ("actions", "history") if key in made_for}
        )
    return PolicyAdapter(policy, stack.on(task), deterministic)


class _Folded:
    def __init__(self, ask: Ask, maps: list[tuple[Map | None, Map | None]]) -> None:
        self._ask = ask
        self._outward = [observe for observe, _ in maps if observe]
        self._inward = [act for _, act in reversed(maps) if act]

    def predict(self, obs: Any, state: Any, episode_start: Array, **_: Any) -> tuple[Any, Any]:
        obs = obs.copy() if self._outward else obs  # a wrapper may work in place
        for observe in self._outward:
            obs = observe(obs)
        actions, state = self._ask(obs, state, episode_start)
        for act in self._inward:
            actions = act(as_batch(actions))
        return actions, state


def as_batch(actions: Any) -> Any:
    """A policy's answer as a wrapper expects it: arrays, even if the policy gave lists."""
    try:
        return stacked(actions) if isinstance(actions, list) else actions
    except ValueError:
        raise InputError("policy must give actions that all have one shape") from None
