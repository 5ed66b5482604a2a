"""Choosing the pictures that suit a task and its policies, and saving them."""

import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from harq_gym.envs import Actor
from harq_train import style
from harq_train.contenders import Contender
from harq_train.figures import policy, sampled
from harq_train.figures.learning import learning_curves
from harq_train.figures.regret import regret_map
from harq_train.figures.state_maps import StateMap, states_of
from harq_train.terminal import tell
from harq_train.wording import headline
from harq_train.yardstick import Yardstick

_MOST_POLICIES = 6  # as many as there are colours


def draw_all(yardstick: Yardstick, contenders: Sequence[Contender], out: Path) -> list[Path]:
    if len(contenders) > _MOST_POLICIES:
        tell(f"drawing only the first {_MOST_POLICIES} policies")
    paths = []
    with style.styled():
        for name, figure in _figures(yardstick, _captioned(contenders[:_MOST_POLICIES])):
            paths.append(out / f"{name}.png")
            style.save(figure, paths[-1])
    return paths


def _captioned(contenders: Sequence[Contender]) -> list[Contender]:
    """A run goes by its learner, which says more than its folder, unless two share one."""
    agents = [each.agent for each in contenders]
    return [
        replace(each, name=f"learned ({each.agent})")
        if each.agent and agents.count(each.agent) == 1
        else each
        for each in contenders
    ]


def _figures(yardstick: Yardstick, contenders: Sequence[Contender]) -> Iterator[tuple[str, Figure]]:
    task = yardstick.task
    title = textwrap.fill(style.literal(headline(task), longest=200), 72, break_long_words=False)
    best = Contender(yardstick.best_name, yardstick.best.policy, task)
    if task.link.max_rounds == 1:
        pass  # no packet is ever pending, so no action counts
    elif not task.feedback.shows_amis or any(map(_has_memory, contenders)):
        samples = [sampled.Sample.of(each, task) for each in (best, *contenders)]
        yield "policy", sampled.shares_by_counters(samples, title)
        yield "regret", sampled.regret_by_counters(samples, title)
    else:
        states = states_of(task)
        first, *others = (StateMap.of(each, task, states) for each in (best, *contenders))
        sliced = title + "\nafter a block of median SNR" * task.link.parts.channel.has_memory
        yield "policy", policy.one_pending(first, others, sliced)
        if task.link.max_rounds > 2:
            yield "policy-two-pending", policy.two_pending(first, others, sliced)
        yield "regret", regret_map(others, title)
    if any(each.curve for each in contenders):
        yield "learning", learning_curves(yardstick, contenders, title)


def _has_memory(contender: Contender) -> bool:
    idle = np.zeros((1, contender.task.observation_size), np.float32)
    return Actor(contender.policy, contender.task).act(idle)[1] is not None
