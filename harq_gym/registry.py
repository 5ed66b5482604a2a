"""The ids that `gym.make` knows: six environments, and the benchmark's tasks.

A task is one of the environments with fixed arguments. Results are published for those very
arguments, so a task never changes: a new one gets a new name.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import gymnasium as gym

__all__ = [
    "DEADLINE", "DEADLINE_ONE_BIT", "MULTI_BIT", "NAMED_TASKS", "ONE_BIT", "PROBLEM_IDS", "RATE",
    "RATE_ONE_BIT", "NamedTask", "id_of", "name_in", "without_task_id",
]  # fmt: skip

MULTI_BIT = "MultiPacketHARQ-v0"
ONE_BIT = "MultiPacketHARQOneBit-v0"
RATE = "MultiPacketHARQRate-v0"
RATE_ONE_BIT = "MultiPacketHARQRateOneBit-v0"
DEADLINE = "MultiPacketHARQDeadline-v0"
DEADLINE_ONE_BIT = "MultiPacketHARQDeadlineOneBit-v0"
#: The environments that are written as a `Problem`.
PROBLEM_IDS = (DEADLINE, DEADLINE_ONE_BIT)


class NamedTask(NamedTuple):
    """The fields between `env_id` and `tests` are arguments of `gym.make`.

    Attributes:
        tests: On the hard tier, the one ability that the task tests. None on the easy tier.
    """

    env_id: str
    max_rounds: int | None
    joint: str
    snr_db: float
    rate: float | None = 4.0
    decoding_spread: float = 0.0
    snr_spread_db: float = 0.0
    show_snr: bool = False
    correlation: float = 0.0
    doppler: float | None = None
    csi_delay: int | None = None
    cqi_table: int | None = None
    csi_bias_spread_db: float = 0.0
    harq_processes: int | None = None
    deadline: int | None = None
    arrival_rate: float | None = None
    max_outage: float | None = None
    tests: str | None = None

    @property
    def env_kwargs(self) -> dict[str, Any]:
        arguments = self._fields[1 : self._fields.index("tests")]
        return {name: getattr(self, name) for name in arguments if getattr(self, name)}

    @property
    def feedback(self) -> str:
        is_one_bit = self.env_id in (ONE_BIT, RATE_ONE_BIT, DEADLINE_ONE_BIT)
        return "one-bit" if is_one_bit else "multi-bit"

    @property
    def figure(self) -> str:
        """The figure of a score in which the gap is measured."""
        return "energy_db" if self.deadline else "throughput"

    @property
    def family(self) -> str:
        """Scores are pooled over the tasks of one family."""
        if self.tests:
            return self.tests
        if self.rate is None:
            return "link adaptation"
        if self.snr_spread_db:
            return "SNR shown" if self.show_snr else "SNR hidden"
        return "soft threshold" if self.decoding_spread else self.feedback


_RATES = NamedTask(RATE, 2, "ts", 16.0, None)
_MARKOV = _RATES._replace(correlation=0.9, tests="delayed credit")
_JAKES = _RATES._replace(doppler=0.02, csi_delay=4, cqi_table=2, harq_processes=8, tests="memory")
_DEADLINE = NamedTask(
    DEADLINE, None, "ts", 30.0, 2.0, deadline=4, arrival_rate=0.8, max_outage=1e-3, tests="deadline"
)

NAMED_TASKS = {
    "k2-ts-10db": NamedTask(MULTI_BIT, 2, "ts", 10.0),
    "k2-sc-16db": NamedTask(MULTI_BIT, 2, "sc", 16.0),
    "k4-ts-16db": NamedTask(MULTI_BIT, 4, "ts", 16.0),
    "k4-sc-16db": NamedTask(MULTI_BIT, 4, "sc", 16.0),
    "one-bit-k2-ts-16db": NamedTask(ONE_BIT, 2, "ts", 16.0),
    "one-bit-k4-ts-16db": NamedTask(ONE_BIT, 4, "ts", 16.0),
    "one-bit-k4-sc-16db": NamedTask(ONE_BIT, 4, "sc", 16.0),
    "soft-k2-sc-16db": NamedTask(MULTI_BIT, 2, "sc", 16.0, decoding_spread=0.25),
    "soft-k3-ts-16db": NamedTask(MULTI_BIT, 3, "ts", 16.0, decoding_spread=0.25),
    "shown-snr-k2-ts": NamedTask(MULTI_BIT, 2, "ts", 14.0, snr_spread_db=10.0, show_snr=True),
    "shown-snr-k4-sc": NamedTask(MULTI_BIT, 4, "sc", 14.0, snr_spread_db=10.0, show_snr=True),
    "hidden-snr-k2-ts": NamedTask(MULTI_BIT, 2, "ts", 14.0, snr_spread_db=10.0),
    "hidden-snr-k4-sc": NamedTask(MULTI_BIT, 4, "sc", 14.0, snr_spread_db=10.0),
    "rate-k2-ts-16db": _RATES,
    "rate-one-bit-k2-ts-16db": _RATES._replace(env_id=RATE_ONE_BIT),
    "rate-alone-k2-16db": _RATES._replace(env_id=RATE_ONE_BIT, joint="none"),
    "markov-1-process": _MARKOV,
    "markov-4-processes": _MARKOV._replace(harq_processes=4),
    "markov-16-processes": _MARKOV._replace(harq_processes=16),
    "jakes-cqi": _JAKES,
    "one-bit-jakes-cqi": _JAKES._replace(env_id=RATE_ONE_BIT),
    "hidden-bias": _RATES._replace(csi_bias_spread_db=6.0, tests="inference"),
    "loss-limit": _RATES._replace(tests="constraint", max_outage=0.02),
    "deadline-1e-3": _DEADLINE,
    "deadline-1e-5": _DEADLINE._replace(max_outage=1e-5),
    "one-bit-deadline-1e-3": _DEADLINE._replace(env_id=DEADLINE_ONE_BIT),
}

#: The names of the benchmark's tasks. `gym.make(f"harq/{name}-v0")` makes one.
TASKS = tuple(NAMED_TASKS)


def id_of(name: str) -> str:
    return f"harq/{name}-v0"


def name_in(env_id: Any) -> str | None:
    """Return the name of the task with this id, or None if it is not a task's."""
    plain = env_id.removeprefix("harq_gym:") if isinstance(env_id, str) else None
    return next((name for name in NAMED_TASKS if id_of(name) == plain), None)


def without_task_id(env_id: Any, env_kwargs: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
    """Return the id and the arguments, with a task's id replaced by all that it stands for."""
    name = name_in(env_id)
    if name is None:
        return env_id, dict(env_kwargs)
    task = NAMED_TASKS[name]
    return task.env_id, task.env_kwargs | dict(env_kwargs)


def register_all() -> None:
    for env_id in (MULTI_BIT, ONE_BIT, RATE, RATE_ONE_BIT, *PROBLEM_IDS):
        _register(env_id, env_id, {})
    for name, task in NAMED_TASKS.items():
        _register(id_of(name), task.env_id, task.env_kwargs)


def _register(new_id: str, env_id: str, env_kwargs: dict[str, Any]) -> None:
    stem = env_id.removesuffix("-v0")
    single = "harq_gym.envs.single"
    vector = "harq_gym.envs.vector"
    if env_id in PROBLEM_IDS:
        single = vector = "harq_gym.problems.deadline_envs"
    gym.register(
        id=new_id,
        entry_point=f"{single}:{stem}Env",
        vector_entry_point=f"{vector}:{stem}VectorEnv",
        max_episode_steps=1000,
        # The environments make these checks themselves, and each wrapper costs a tenth of a step.
        order_enforce=False,
        disable_env_checker=True,
        kwargs=env_kwargs,
    )
