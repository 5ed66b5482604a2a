"""The benchmark's tasks."""

from typing import Any, NamedTuple

# Spelled out, since `harq-gym --help` lists the tasks and must not wait for Gymnasium.
MULTI_BIT, ONE_BIT = "MultiPacketHARQ-v0", "MultiPacketHARQOneBit-v0"


class NamedTask(NamedTuple):
    env_id: str
    max_rounds: int
    joint: str
    snr_db: float
    rate: float = 4.0

    @property
    def env_kwargs(self) -> dict[str, Any]:
        return {name: value for name, value in self._asdict().items() if name != "env_id"}

    @property
    def feedback(self) -> str:
        return "one-bit" if self.env_id == ONE_BIT else "multi-bit"


TASKS = {
    "k2-ts-10db": NamedTask(MULTI_BIT, 2, "ts", 10.0),
    "k2-sc-16db": NamedTask(MULTI_BIT, 2, "sc", 16.0),
    "k4-ts-16db": NamedTask(MULTI_BIT, 4, "ts", 16.0),
    "k4-sc-16db": NamedTask(MULTI_BIT, 4, "sc", 16.0),
    "one-bit-k2-ts-16db": NamedTask(ONE_BIT, 2, "ts", 16.0),
    "one-bit-k4-ts-16db": NamedTask(ONE_BIT, 4, "ts", 16.0),
    "one-bit-k4-sc-16db": NamedTask(ONE_BIT, 4, "sc", 16.0),
}
SEEDS = (0, 1, 2, 3, 4)
