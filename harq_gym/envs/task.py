"""`Task`: a link together with what the agent sees and how it acts."""

from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
from gymnasium import spaces

from harq_gym import checks
from harq_gym._types import Array
from harq_gym.checks import InputError
from harq_gym.envs.actions import ENCODINGS, Encoding
from harq_gym.envs.kernel import Settings
from harq_gym.envs.observations import CURRENT, PER_PAST_BLOCK, observe_ami, observe_last_snr
from harq_gym.link.modes import DROP, JOINT_MODES, MODE_NAMES, ONE_PACKET
from harq_gym.link.parameters import LINK_ARGUMENTS, Link

_VIEW_ARGUMENTS = ("actions", "history", "feedback_bits")


@dataclass(frozen=True)
class Task:
    link: Link
    one_bit: bool = False
    actions: str = "share"
    history: int = 0
    feedback_bits: int | None = None

    def __post_init__(self) -> None:
        checks.choice("actions", self.actions, ENCODINGS)
        checks.integer("history", self.history, 0, 64)
        if self.history and not self.one_bit:
            raise InputError("history belongs to MultiPacketHARQOneBit-v0, which hides the state")
        if self.feedback_bits is not None:
            checks.integer("feedback_bits", self.feedback_bits, 1, 16)
            if self.one_bit:
                raise InputError("feedback_bits belongs to MultiPacketHARQ-v0, which shows the AMI")

    @classmethod
    def from_arguments(cls, one_bit: bool, **arguments: Any) -> "Task":
        """From the flat arguments of `gym.make`."""
        allowed = LINK_ARGUMENTS + _VIEW_ARGUMENTS
        for name in arguments:
            if name not in allowed:
                raise TypeError(f"unknown argument {name!r}; allowed are {', '.join(allowed)}")
        view = {name: arguments.pop(name) for name in _VIEW_ARGUMENTS if name in arguments}
        return cls(Link(**arguments), one_bit, **view)

    def with_link(self, **changes: Any) -> "Task":
        return replace(self, link=self.link.replace(**changes))

    @property
    def env_id(self) -> str:
        return "MultiPacketHARQOneBit-v0" if self.one_bit else "MultiPacketHARQ-v0"

    def describe(self, *names: str) -> dict[str, Any]:
        """The named arguments, whether of the task or of its link."""
        return {
            name: getattr(self.link if name in LINK_ARGUMENTS else self, name) for name in names
        }

    @cached_property
    def encoding(self) -> Encoding:
        return Encoding(ENCODINGS.index(self.actions), JOINT_MODES[self.link.joint])

    @property
    def levels(self) -> int:
        """Levels of the AMI quantiser, or 0 without one."""
        return 2**self.feedback_bits if self.feedback_bits else 0

    @property
    def sees_last_snr(self) -> bool:
        return self.link._channel.has_memory and not self.one_bit

    @cached_property
    def observation_size(self) -> int:
        return CURRENT + self.sees_last_snr + PER_PAST_BLOCK * self.history

    def observation_space(self) -> spaces.Box:
        return spaces.Box(0.0, 1.0, (self.observation_size,), np.float32)

    def settings(self) -> Array:
        link, joint_modes = self.link, self.encoding.joint_modes
        settings = Settings(
            rate=link.rate,
            max_rounds=link.max_rounds,
            loss_penalty=link.loss_penalty,
            encoding=self.encoding.kind,
            first_joint=joint_modes[0],
            joints=len(joint_modes),
            one_bit=self.one_bit,
            levels=self.levels,
            mean_snr=link._channel.scale,
        )
        return np.array(settings, np.float64)

    def idle_lanes(self, lanes: int) -> tuple[Array, Array]:
        """The state and history of lanes with nothing pending and nothing sent."""
        return np.zeros((4, lanes)), np.zeros((lanes, PER_PAST_BLOCK * self.history), np.float32)

    def observe(self, state: Array, last_snr: Array) -> Array:
        """The multi-bit observations of `state`. Idle one-bit lanes look the same: all zero."""
        link = self.link
        obs = np.zeros((state.shape[1], self.observation_size), np.float32)
        observe_ami(state, link.rate, float(link.max_rounds), float(self.levels), obs)
        if self.sees_last_snr:
            observe_last_snr(last_snr, link._channel.scale, obs)
        return obs

    def read(self, obs: Array) -> tuple[Array, Array]:
        """The reverse of `observe`, as far as the observations tell."""
        link, seen = self.link, obs.T.astype(np.float64)
        k1, k2 = np.rint(seen[:2] * link.max_rounds)
        last_snr = np.zeros(len(obs))
        if self.sees_last_snr:
            last_snr = -link._channel.scale * np.log(np.maximum(1 - seen[CURRENT], 1e-300))
        return np.array([k1, seen[2] * link.rate, k2, seen[3] * link.rate]), last_snr

    def checked_choice(self, mode: Any, p: Any) -> tuple[int, float]:
        """A user's (mode, p) as a mode number and the head's share."""
        allowed = (ONE_PACKET, DROP, *self.encoding.joint_modes)
        number = mode
        if isinstance(mode, str) and mode.lower() in MODE_NAMES:
            number = MODE_NAMES.index(mode.lower())
        if isinstance(number, bool) or not isinstance(number, Integral) or number not in allowed:
            options = ", ".join(f"{MODE_NAMES[option]!r} ({option})" for option in allowed)
            raise InputError(
                f"mode must be one of {options} with joint={self.link.joint!r}, got {mode!r}"
            )
        if number in (ONE_PACKET, DROP):
            return int(number), float(number == ONE_PACKET)
        if not 0 < checks.real("p", p, 0, 1) < 1:
            raise InputError(
                f"p must lie strictly between 0 and 1 (or use 'drop' or '1p'), got {p}"
            )
        return int(number), float(p)


class ActsOnTask:
    """`encode` and `decode`, for the single and the vector environment alike."""

    _task: Task

    @property
    def link(self) -> Link:
        return self._task.link

    def encode(self, mode: str | int, p: float | None = None) -> Any:
        """The action for `mode` ("1p", "drop", "ts", "sc" or its number) and the head's share p.

        With `actions="discrete"`, p goes to the nearest share on offer.
        """
        number, share = self._task.checked_choice(mode, p)
        return self._task.encoding.encode(np.array([number]), np.array([share]))[0]

    def decode(self, action: Any) -> tuple[int, float]:
        """The (mode, p) that one action asks for, numbered as in `info`."""
        encoding = self._task.encoding
        mode, p = encoding.decode(encoding.as_array(action, ())[None], 1)
        return int(mode[0]), float(p[0])


def task_of(env: Any) -> Task:
    """The task behind a `Link` or any environment of this package, wrapped or not."""
    if isinstance(env, Task):
        return env
    if isinstance(env, Link):
        return Task(env)
    inner = getattr(env, "unwrapped", env)
    task = getattr(inner, "_task", None)
    if task is None and hasattr(inner, "envs"):  # Gymnasium's SyncVectorEnv, SB3's DummyVecEnv
        return task_of(inner.envs[0])
    if task is None and hasattr(inner, "processes"):  # their AsyncVectorEnv and SubprocVecEnv
        call = getattr(inner, "call", None) or inner.env_method
        # Asked first, because an error in a worker would end it.
        task = all(call("has_wrapper_attr", "_task")) and call("get_wrapper_attr", "_task")[0]
    if not isinstance(task, Task):
        raise InputError(f"env must be a harq_gym environment or a harq_gym.Link, got {env!r}")
    return task
