"""Putting all rows of a table under the same conditions, and saying what those are.

A table's *horizon* is what its means are taken over: the long run, or the episodes of `env`. It is
the episodes as soon as one row depends on them, as that of a policy with a long memory does.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping

from harq_gym.interop.adapter import LONG_EPISODE, PolicyAdapter
from harq_gym.interop.steps.wrappers import Layer, is_transparent
from harq_gym.interop.unwrapping import Stack
from harq_gym.scoring.estimate import Estimate
from harq_gym.scoring.simulation import may_differ_in_episodes


def episode_lengths(scores: Iterable[Estimate]) -> list[int]:
    """Those in which any of these scores was counted. None at all stands for the long run."""
    return sorted({score.episode_length for score in scores if score.episode_length})


def in_episodes(
    scores: Mapping[str, Estimate],
    adapters: Mapping[str, PolicyAdapter],
    score: Callable[[PolicyAdapter], Estimate],
) -> dict[str, Estimate]:
    """`scores`, with each long-run one that a reset could change found anew in episodes."""
    found = dict(scores)
    for name, first in scores.items():
        adapter = adapters[name].with_resets()
        if not first.episode_length and may_differ_in_episodes(adapter, first):
            found[name] = score(adapter)
    return found


def notes_on_horizon(lengths: list[int]) -> Iterator[str]:
    if not lengths:
        yield "Every row is a mean over the long run."
    elif len(lengths) > 1:
        blocks = " or ".join(f"{length:,}" for length in lengths)
        yield f"A model brought its own time limit, so rows are means over {blocks} blocks."
    elif lengths[0] < LONG_EPISODE:
        yield (
            f"Every row is a mean over episodes of {lengths[0]} blocks, for which even the best "
            "policy was not made. Gap closed runs between the link's long-run figures."
        )
    else:
        yield (
            f"Every row is a mean over episodes of {lengths[0]:,} blocks, with credit for the "
            "packets in flight at their ends. With no long memory, that equals the long run."
        )


def notes_on_wrappers(stack: Stack) -> Iterator[str]:
    passed = _names(stack.for_baselines().wrappers)
    skipped = _names(stack.wrappers)[len(passed) :]
    if passed:
        yield (
            f"The baselines act through {', '.join(passed)}, but were tuned without it. The best "
            "policy skips it, and so do both ends of gap closed."
        )
    if skipped:
        yield (
            f"The baselines, the best policy and agents from run folders skip "
            f"{', '.join(skipped)}, as they cannot act through a wrapper that changes the spaces."
        )


def _names(wrappers: Iterable[Layer]) -> list[str]:
    return [type(wrapper).__name__ for wrapper in wrappers if not is_transparent(wrapper)]
