"""Which measurements each table needs."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import product
from typing import Any

from harq_train.paper import measurements as measure
from harq_train.paper.measurements import Row

Job = tuple[str, Callable[[], list[Row]]]  # a table's name, and rows for it

JOINTS = ("ts", "sc")
ROUNDS = (2, 3, 4)
RATES = (0.5, 1.0, 2.0, 4.0)
SHARE_COUNTS = (2, 6, 14, 30)  # the paper's T_p counts 1P and drop too: 4, 8, 16, 32


def jobs(quick: bool) -> list[Job]:
    """The slowest come first, so that no core idles at the end."""
    step = 10 if quick else 1
    snrs = range(0, 31, step)
    return [
        *_one_bit([] if quick else [4, 3], range(8, 27, 9 if quick else 3), range(6, 29, step)),
        *_targets([2] if quick else [4, 2], [3, 4] if quick else [1, 2, 3, 4, 5]),
        *(("policy", partial(measure.optimal_shares, joint)) for joint in JOINTS),
        *(("modes", partial(measure.mode_use, snr)) for snr in snrs),
        *_sweeps(snrs, range(-10, 31, step)),
    ]


def _one_bit(slow_rounds: list[int], bracket_snrs: range, snrs: range) -> Iterator[Job]:
    for K, joint, snr in product([*slow_rounds, 2], JOINTS, bracket_snrs):
        yield "one_bit", partial(measure.bracket, K, joint, snr)
    for K, joint, snr in product(ROUNDS, JOINTS, snrs):
        yield "one_bit", partial(measure.paper_one_bit, K, joint, snr)


def _targets(feedback_rounds: Sequence[int], bits: Sequence[int]) -> Iterator[Job]:
    def target(*arguments: Any) -> Job:
        return "snr_needed", partial(measure.snr_at_target, *arguments)

    for K, joint in product(feedback_rounds, JOINTS):
        yield from (target(name, K, joint) for name in ("controller", "continuous"))
        yield from (target("quantised", K, joint, count) for count in bits)
    for name, K, joint in product(("multi-bit", "unique-action"), ROUNDS, JOINTS):
        yield target(name, K, joint)
    yield from (target(name, 2, "sc") for name in ("beliefs-model", "beliefs-true"))
    yield from (target("1p", K) for K in ROUNDS)
    yield target("ergodic")


def _sweeps(snrs: range, wide_snrs: range) -> Iterator[Job]:
    for name, K, snr in product(("1p", *JOINTS), ROUNDS, snrs):
        yield "throughput", partial(measure.scheme, name, K, snr)
    for (name, K), rate, snr in product(
        [("sc", 2), ("ts", 2), ("1p", 2), ("1p", 4)], RATES, wide_snrs
    ):
        yield "rates", partial(measure.scheme, name, K, snr, rate)
    for joint, shares, snr in product(JOINTS, SHARE_COUNTS, snrs):
        yield "shares", partial(measure.scheme, joint, 4, snr, shares=shares)
    for K, snr in product((4, 8), snrs):
        yield "shares", partial(measure.scheme, "1p", K, snr)
    for name, among in (("throughput", snrs), ("shares", snrs), ("rates", wide_snrs)):
        yield from ((name, partial(measure.ergodic, snr)) for snr in among)
