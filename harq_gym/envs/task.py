"""`Task`: a link together with what the agent sees and how it acts."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from numbers import Integral, Real
from typing import Any

import numpy as np
from gymnasium import spaces

from harq_gym._runtime import Array, InputError, Record, Stored, checks
from harq_gym.envs.actions import ENCODINGS, Encoding
from harq_gym.envs.feedback import Feedback, read_db, shown_db
from harq_gym.envs.ids import RATE_IDS, choose_feedback, ids_for
from harq_gym.envs.rate_actions import RateEncoding
from harq_gym.link.action import NO_RATE, Action, RateAction
from harq_gym.link.channel import Recorded
from harq_gym.link.modes import DROP, JOINT_MODES, MODE_NAMES, ONE_PACKET
from harq_gym.link.parameters import LINK_ARGUMENTS, Link
from harq_gym.link.rates import DEFAULT_RATES, nearest_index, no_single_rate
from harq_gym.link.records import LaneParameters, State, idle_state

_NOTHING_SENT = {
    "snr": 0.0, "mode": ONE_PACKET, "p": 0.0, "ack_head": False, "ack_next": False, "lost": 0,
}  # fmt: skip
_NO_RATES = {"report": 0.0, "rate_index": NO_RATE, "rate_head": 0.0, "rate_next": 0.0}


@dataclass(frozen=True)
class Task(Stored):
    """Its public fields after `env_id` are arguments of `gym.make`, as are those of its link."""

    link: Link
    env_id: str = None  # type: ignore[assignment]  # by default, that with multi-bit feedback
    actions: str = None  # type: ignore[assignment]  # "share", or with no joint mode "discrete"
    history: int = 0
    feedback_bits: int | None = None
    show_snr: bool = False
    max_outage: float | None = None  # it changes no step, only what counts as the best policy
    # The `snr_db` of the task that `steady_at` made this one from, by which the last SNR is shown.
    _nominal_snr_db: float | None = None

    def __post_init__(self) -> None:
        bits = self.feedback_bits
        actions = self.actions
        if actions is None:
            actions = "discrete" if self.link.joint == "none" else "share"
        vars(self).update(
            env_id=self.env_id or ids_for(self.link)[0],
            actions=checks.choice("actions", actions, ENCODINGS),
            history=checks.integer("history", self.history, 0, 64),
            feedback_bits=None if bits is None else checks.integer("feedback_bits", bits, 1, 16),
            show_snr=checks.flag("show_snr", self.show_snr),
        )
        if self.max_outage is not None:
            vars(self).update(max_outage=checks.real("max_outage", self.max_outage, 0, 1))
        self.feedback  # noqa: B018  (refuses what does not go with this environment)

    def _record(self) -> Record:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def _restore(self, record: Record) -> None:
        Task.__init__(self, **record)

    @classmethod
    def from_arguments(cls, env_id: str, /, **arguments: Any) -> "Task":
        """Return the task for the arguments of `gym.make`, where `link` may stand for a link's."""
        link = arguments.pop("link", None)
        for name in arguments:
            if name not in ARGUMENTS:
                # In Python's own words, which TorchRL looks for when it probes an environment.
                raise TypeError(
                    f"{env_id} got an unexpected keyword argument {name!r}; "
                    f"allowed are {', '.join(ARGUMENTS)}"
                )
        view = {name: arguments.pop(name) for name in _VIEW_ARGUMENTS if name in arguments}
        if link is not None:
            if not isinstance(link, Link) or arguments:
                raise InputError("link must be a harq_gym.Link, and stands for all its arguments")
            return cls(link, env_id, **view)
        if env_id in RATE_IDS:
            if arguments.get("rate") is not None:
                raise no_single_rate(arguments["rate"])
            arguments.setdefault("max_rounds", 2)
            if arguments.get("rates") is None and arguments.get("mcs_table") is None:
                arguments["rates"] = DEFAULT_RATES
        return cls(Link(**arguments), env_id, **view)

    def with_link(self, **changes: Any) -> "Task":
        return replace(self, link=self.link.replace(**changes))

    def on(self, link: Link) -> "Task":
        """Return this task with another link."""
        return replace(self, link=link)

    def limited_to(self, max_outage: float | None) -> "Task":
        """Return this task with that limit on outage, or with its own if none is given."""
        task = self if max_outage is None else replace(self, max_outage=max_outage)
        if task.max_outage is not None and task.link.loss_penalty:
            raise InputError("max_outage finds the loss_penalty itself, so the link's must be 0")
        return task

    def without_limit(self) -> "Task":
        return self if self.max_outage is None else replace(self, max_outage=None)

    def without_sharing(self, **changes: Any) -> "Task":
        """Return this task with no joint mode, so that the rate is the only choice."""
        env_id: Any = self.link.code and self.env_id  # feedback decides which bits are sent again
        link = self.link.replace(joint="none", ofdm_symbols=None, **changes)
        return Task(link, env_id, show_snr=self.show_snr, max_outage=self.max_outage)

    def steady_at(self, snr_db: float) -> "Task":
        """This task while its mean SNR stays at `snr_db`. Observations mean what they do here."""
        nominal = self.link.snr_db if self._nominal_snr_db is None else self._nominal_snr_db
        return replace(self, link=self.link.steady_at(snr_db), _nominal_snr_db=nominal)

    def with_full_state(self) -> "Task":
        """The same link and the same choices, with the state in full view."""
        return Task(self.link, actions="discrete" if self.actions == "discrete" else "share")

    @property
    def view(self) -> dict[str, Any]:
        """All that fixes this task beside its link."""
        return self.describe("env_id", *_VIEW_ARGUMENTS)

    @property
    def interface(self) -> dict[str, Any]:
        """The arguments that give the spaces their meaning, which a trained policy depends on."""
        return self.describe("env_id", *(name for name in ARGUMENTS if name not in _FREE))

    def describe(self, *names: str) -> dict[str, Any]:
        """The named arguments, whether of the task or of its link."""
        return {
            name: getattr(self.link if name in LINK_ARGUMENTS else self, name) for name in names
        }

    @cached_property
    def encoding(self) -> Encoding:
        kind = ENCODINGS.index(self.actions)
        modes = JOINT_MODES[self.link.joint]
        rates = self.link.rates
        return RateEncoding(kind, modes, len(rates)) if rates else Encoding(kind, modes)

    @cached_property
    def feedback(self) -> Feedback:
        link = self.link
        nominal = self._nominal_snr_db
        shown_at = link if nominal is None else link.steady_at(nominal)
        return choose_feedback(shown_at, self.env_id, self.history, self.feedback_bits)

    @cached_property
    def _entries(self) -> dict[str, float]:
        return self.feedback.entries | ({"mean_snr": 1.0} if self.show_snr else {})

    @property
    def observation_names(self) -> tuple[str, ...]:
        return tuple(self._entries)

    @cached_property
    def observation_size(self) -> int:
        return len(self._entries)

    def observation_space(self) -> spaces.Box:
        highs = np.array(list(self._entries.values()), np.float32)
        return spaces.Box(np.zeros_like(highs), highs)

    @cached_property
    def empty_info(self) -> Mapping[str, Any]:
        """The keys of a step's `info`, with the values that stand for nothing sent."""
        return _NOTHING_SENT | (_NO_RATES if self.link.rates else {})

    @cached_property
    def parameters(self) -> LaneParameters:
        """Those of one lane."""
        R = self.link.max_rate
        K = self.link.max_rounds
        numbers = {
            "rate": R, "max_rounds": K, "loss_penalty": self.link.loss_penalty, "snr_gain": 1,
            "head_threshold": R, "next_threshold": R, "per_round": 1 / K, "per_bit": 1 / R,
            "report_gain": 1, "next_report": 0,
        }  # fmt: skip
        return LaneParameters(**{name: np.array([value], float) for name, value in numbers.items()})

    def observe(self, state: State, last_snr: Array, mean_snr_db: Array | None = None) -> Array:
        """What lanes with no past observe in `state`."""
        obs = np.zeros((len(last_snr), self.observation_size), np.float32)
        self.feedback.observe(self.parameters, state, last_snr, obs)
        if self.show_snr:
            obs[:, -1] = self.shown_mean(self.link.snr_db if mean_snr_db is None else mean_snr_db)
        return obs

    def first_observation(self) -> Array:
        """A batch of one: nothing is pending, and nothing has been sent."""
        return self.observe(idle_state(self.parameters), np.zeros(1))

    def shown_mean(self, snr_db: Any) -> Array:
        """The last entry of an observation under `show_snr`.

        A log that is played as it is has no present mean, and the entry is 0. The link's `snr_db`
        must not stand in, since it is the mean of rows that are still to come.
        """
        if isinstance(self.link.parts.channel, Recorded):
            return np.zeros_like(snr_db)
        return shown_db(snr_db)

    @staticmethod
    def read_mean(obs: Array) -> Array:
        """The reverse of `shown_mean`, for each observation."""
        return read_db(obs[:, -1])

    def has_a_choice(self, k1: Any) -> Any:
        """Return whether the action counts. With nothing pending, only a rate can be chosen."""
        return (k1 > 0) | bool(self.link.rates)

    @property
    def loss_figures(self) -> tuple[str, ...]:
        """The figures that scores and tables give beside the throughput."""
        return ("bler", "outage", "delay") if self.link.rates else ("outage",)

    def require_fixed_rate(self, name: str) -> None:
        if self.link.rates:
            raise InputError(f"{name} needs a link with a fixed rate, and this one has rates")

    def require_rates(self, name: str) -> None:
        if not self.link.rates:
            raise InputError(f"{name} chooses rates, so env must be {' or '.join(RATE_IDS)}")

    def checked_action(self, mode: Any, p: Any, rate: Any = None, rate_index: Any = None) -> Action:
        """From a user's mode, by name or number, the head's share, and one of the link's rates."""
        action = self._checked_share(mode, p)
        rates = self.link.rates
        if not rates:
            if rate is not None or rate_index is not None:
                raise InputError(f"rate is fixed at {self.link.rate:g} here, so leave it out")
            return action
        if rate_index is not None:
            if rate is not None:
                raise InputError("rate_index takes the place of rate, so leave out one of the two")
            return RateAction(*action, checks.integer("rate_index", rate_index, 0, len(rates) - 1))
        rate = rates[0] if rate is None and len(rates) == 1 else rate
        index = int(nearest_index(rates, rate)) if isinstance(rate, Real) else None
        if index is None or not abs(rates[index] - rate) <= 1e-4:
            offered = ", ".join(f"{each:.5g}" for each in rates)
            raise InputError(f"rate must be one of {offered}, got {rate!r}")
        return RateAction(*action, index)

    def _checked_share(self, mode: Any, p: Any) -> Action:
        joint_modes = self.encoding.joint_modes
        allowed = (ONE_PACKET, DROP, *joint_modes) if joint_modes else (ONE_PACKET,)
        number = mode
        if isinstance(mode, str) and mode.lower() in MODE_NAMES:
            number = MODE_NAMES.index(mode.lower())
        if isinstance(number, bool) or not isinstance(number, Integral) or number not in allowed:
            options = ", ".join(f"{MODE_NAMES[option]!r} ({option})" for option in allowed)
            raise InputError(
                f"mode must be one of {options} with joint={self.link.joint!r}, got {mode!r}"
            )
        if number in (ONE_PACKET, DROP):
            return Action(int(number), float(number == ONE_PACKET))
        if not 0 < checks.real("p", p, 0, 1) < 1:
            raise InputError(
                f"p must lie strictly between 0 and 1 (or use 'drop' or '1p'), got {p}"
            )
        return Action(int(number), float(p))


_VIEW_ARGUMENTS = tuple(field.name for field in fields(Task)[2:] if field.name[0] != "_")
#: All that `gym.make` takes for a task.
ARGUMENTS = LINK_ARGUMENTS + _VIEW_ARGUMENTS
# A policy can be tried on any link whose modes and rates are its own, and on AMIs that are rounded.
_FREE = {*LINK_ARGUMENTS, "feedback_bits", "max_outage"} - {"joint", "rates"}
