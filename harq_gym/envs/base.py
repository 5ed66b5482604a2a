"""What the single and the vector environment share."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from harq_gym._runtime import Array, InputError, Stored, checks
from harq_gym.envs.lanes import Hidden, Lanes
from harq_gym.envs.reservation import refuse_if_reserved
from harq_gym.envs.task import ARGUMENTS, Task
from harq_gym.link.action import RateAction
from harq_gym.link.arguments import SNR_DB_LIMITS
from harq_gym.link.parameters import Link

_LIBRARIES = ("gymnasium.", "stable_baselines3.")
#: The packages in which this project defines environments.
OUR_PACKAGES = ("harq_gym.", "harq_train.")


class ActsOnTask(Stored):
    """Each argument can be read as an attribute, and none can be changed."""

    _task: Task
    _lanes: Lanes | None = None
    _may_run_a_reserved_link = False

    @property
    def task(self) -> Task:
        return self._task

    @property
    def link(self) -> Link:
        return self._task.link

    @property
    def observation_names(self) -> tuple[str, ...]:
        """One name for each entry of an observation, in order."""
        return self._task.observation_names

    @property
    def spec(self) -> EnvSpec | None:
        return vars(self).get("spec")

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        """`gym.make` sets it. An array or a Series of SNRs becomes the list that JSON can hold."""
        for name, value in self._task.describe("snr_file", "snr_trace").items() if spec else ():
            if spec and isinstance(value, tuple):
                held = {name: list(value), "snr_unit": self.link.snr_unit}
                spec = replace(spec, kwargs=spec.kwargs | held)
        if spec and spec.kwargs.get("rates") is not None:
            spec = replace(spec, kwargs=spec.kwargs | {"rates": list(self.link.offered_rates)})
        vars(self)["spec"] = spec

    def encode(
        self,
        mode: str | int,
        p: float | None = None,
        rate: float | None = None,
        *,
        rate_index: int | None = None,
    ) -> Any:
        """The action for `mode` ("1p", "drop", "ts", "sc" or its number) and the head's share p.

        With `actions="discrete"`, p goes to the nearest share on offer. Under link adaptation,
        `rate` is one of the link's `rates`. Or give its `rate_index`, which is also the MCS index.
        """
        action = self._task.checked_action(mode, p, rate, rate_index)
        return self._task.encoding.encode(action.repeated(1))[0]

    def decode(self, action: Any) -> tuple[Any, ...]:
        """The arguments of `encode` for one action: (mode, p), or (mode, p, rate)."""
        encoding = self._task.encoding
        rates = self.link.rates
        asked = encoding.decode(encoding.as_array(action, ())[None], 1).item()
        if rates and isinstance(asked, RateAction):
            return asked.mode, asked.p, rates[asked.rate_index]
        return asked

    def hidden(self) -> Hidden:
        """The truth about each lane, for scoring."""
        if self._lanes is None:
            raise gym.error.ResetNeeded("call reset() before step()")
        return self._lanes.hidden()

    def _asked_means(self, options: Any, lanes: int, *also_known: str) -> Array | None:
        """The mean SNR for each lane that the `options` of a reset ask for, if they do."""
        if not self._may_run_a_reserved_link:
            refuse_if_reserved(self.link)
        if not isinstance(options, Mapping | None):
            raise InputError(f"options must be a dictionary, got {options!r}")
        known = ("snr_db", *also_known)
        if unknown := [name for name in options or {} if name not in known]:
            warnings.warn(
                f"reset ignores the options {unknown}; it knows {', '.join(known)}", stacklevel=3
            )
        if (asked := (options or {}).get("snr_db")) is None:
            return None
        if self.link.parts.mean.moves_each_block:
            raise InputError("options cannot set snr_db: the mean SNR follows snr_trace")
        values = np.asarray(asked, object)
        if values.shape not in ((), (lanes,)):
            raise InputError(f"snr_db must be one number or one for each of {lanes} lanes")
        means = [checks.real("snr_db", value, *SNR_DB_LIMITS) for value in values.flat]
        return np.broadcast_to(means, lanes)


def without_snr(info: Mapping[str, Any]) -> dict[str, Any]:
    """Return a single or vector `info` less the block's SNR, which no transmitter is told."""
    return {
        key: without_snr(value) if isinstance(value, dict) else value
        for key, value in info.items()
        if key not in ("snr", "_snr")
    }


def refuse_stray_arguments(wrapper: Any, task: Task) -> None:
    """`env.snr_db = 5`, and SB3's `set_attr`, land on the outermost wrapper and stay there."""
    if type(wrapper).__module__.startswith(_LIBRARIES):  # a user's own may mean something by it
        for name in ARGUMENTS:
            try:  # not through `vars`, which would slow every later use of its attributes
                value = object.__getattribute__(wrapper, name)
            except AttributeError:
                continue
            if name != "actions":  # a VecEnv has its own
                _refuse_change(task, name, value)


def _refuse_change(task: Task, name: str, value: Any) -> None:
    if not np.array_equal(task.describe(name)[name], value):
        way = "make a new environment"
        if name == "snr_db":
            way = "use reset(options={'snr_db': ...}), or " + way
        raise FixedArgumentError(f"{name} cannot be set to {value!r} once it is made; {way}")


class FixedArgumentError(InputError, AttributeError):
    pass


def _argument(name: str) -> property:
    def read(env: ActsOnTask) -> Any:
        return vars(env)[name] if name in vars(env) else env.task.describe(name)[name]

    def write(env: ActsOnTask, value: Any) -> None:
        if type(env).__module__.startswith(OUR_PACKAGES):
            _refuse_change(env.task, name, value)
        else:  # a user's subclass may have its own use for the name
            vars(env)[name] = value

    return property(read, write)


for _name in ARGUMENTS:
    setattr(ActsOnTask, _name, _argument(_name))
