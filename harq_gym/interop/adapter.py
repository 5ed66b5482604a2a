"""`PolicyAdapter`: a policy together with the environment that it is scored through."""

import warnings
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

from harq_gym._runtime import Array, InputError, checks
from harq_gym.envs.single import MultiPacketHARQEnv
from harq_gym.interop.acting import Actor, Ask, asking, check_made_for
from harq_gym.interop.batches import stacked
from harq_gym.interop.sb3_training import home_of, normaliser_of, warning_about
from harq_gym.interop.unwrapping import Stack, stack_of
from harq_gym.interop.wrappers import Map, copy_around, is_mapping, maps_of, normalises_observations

#: A time limit costs the packets that it cuts off. From here on that is under about 0.25%.
LONG_EPISODE = 200


class PolicyAdapter:
    """Our baselines and the agents of run folders, which say what they were `_made_for`, act in
    the bare spaces. One that was imported from a file brings its `_wrapped_env`, which takes the
    place of the wrappers. Any other policy gets what the wrappers make of them.
    """

    def __init__(self, policy: Any, env: Any, deterministic: bool = True) -> None:
        self.policy, self.deterministic = policy, checks.flag("deterministic", deterministic)
        self.stack = stack_of(env)
        self.task = self.stack.task
        self.is_ours = hasattr(policy, "_made_for") and not hasattr(policy, "_wrapped_env")
        if self.is_ours:
            self.stack = self.stack.bare()
        elif hasattr(policy, "_wrapped_env"):
            check_made_for(policy._made_for, self.task)
            make_bare = partial(MultiPacketHARQEnv.from_task, self.task)
            self.stack = stack_of(policy._wrapped_env(make_bare))
        self.ask = asking(policy, deterministic)
        if not self.is_ours:
            self._heed_training()
        if self.stack.is_bare:
            Actor(policy, self.task)  # refuses a policy that does not fit
        else:
            self._check_shapes()

    @property
    def has_short_episodes(self) -> bool:
        return (self.stack.time_limit or LONG_EPISODE) < LONG_EPISODE

    @cached_property
    def in_bare_spaces(self) -> Any:
        """The policy with the wrappers folded into it, or None if some are not mere maps."""
        if self.is_ours and self.deterministic:
            return self.policy
        wrappers = self.stack.wrappers
        kinds = {tuple(map(type, lane)) for lane in self.stack.lanes}
        if len(kinds) > 1 or not all(map(is_mapping, wrappers)):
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
        if warning := warning_about(self.policy, home, self.stack):
            warnings.warn(warning, stacklevel=4)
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
            self._normalise_with(normaliser)

    def _normalise_with(self, normaliser: Any) -> None:
        frozen, ask = copy_around(normaliser, None), self.ask
        self.ask = lambda obs, *rest: ask(frozen.normalize_obs(obs), *rest)

    def _check_shapes(self) -> None:
        outermost = self.stack.wrappers[-1] if self.stack.wrappers else None
        for name in ("observation_space", "action_space"):
            own = getattr(self.policy, name, None)
            held = vars(outermost) if outermost else {}
            space = held.get(name, held.get(f"_{name}"))  # as SB3 and Gymnasium keep it
            if own is not None and space is not None and own.shape != space.shape:
                raise InputError(f"policy has the {name} {own}, but env has {space}")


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
