"""The benchmark's tasks, and the defaults of its two tracks."""

from typing import Any, NamedTuple

# Spelled out, since `harq-gym --help` lists the tasks and must not wait for Gymnasium.
MULTI_BIT, ONE_BIT = "MultiPacketHARQ-v0", "MultiPacketHARQOneBit-v0"
RATE, RATE_ONE_BIT = "MultiPacketHARQRate-v0", "MultiPacketHARQRateOneBit-v0"
LINK_ADAPTATION = "link adaptation"


class NamedTask(NamedTuple):
    env_id: str
    max_rounds: int
    joint: str
    snr_db: float
    rate: float | None = 4.0
    decoding_spread: float = 0.0
    snr_spread_db: float = 0.0
    show_snr: bool = False

    @property
    def env_kwargs(self) -> dict[str, Any]:
        return {name: value for name, value in self._asdict().items() if name != "env_id" and value}

    @property
    def feedback(self) -> str:
        return "one-bit" if self.env_id in (ONE_BIT, RATE_ONE_BIT) else "multi-bit"

    @property
    def family(self) -> str:
        """Scores are pooled over the tasks of one family."""
        if self.rate is None:
            return LINK_ADAPTATION
        if self.snr_spread_db:
            return "SNR shown" if self.show_snr else "SNR hidden"
        return "soft threshold" if self.decoding_spread else self.feedback


TASKS = {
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
    "rate-k2-ts-16db": NamedTask(RATE, 2, "ts", 16.0, None),
    "rate-one-bit-k2-ts-16db": NamedTask(RATE_ONE_BIT, 2, "ts", 16.0, None),
    "rate-alone-k2-16db": NamedTask(RATE_ONE_BIT, 2, "none", 16.0, None),
}
SEEDS = (0, 1, 2, 3, 4)
SPEED_TASKS = tuple(name for name, task in TASKS.items() if task.family == "multi-bit")
BUDGETS = (100, 500, 2_000, 10_000, 50_000, 200_000)
