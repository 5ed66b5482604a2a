"""Measuring a code: sending real bits, and fitting `Chances` to what decoded.

What a packet's AMI is worth depends on how it was gathered, which depends on the policy. So the
measurement goes in stages. Each one follows, ever more closely, the plan that is best for the fit
so far. Its trials then lie where the final policy will be, and put right any error that a plan had
begun to exploit.

Under limited feedback the redundancy rule works blind, so that the AMI says less still. There the
plan also meets the best fixed shares on real bits, and is drawn towards one that beats it.

A plan favours the places where its fit is too hopeful. So a last stage follows the final policy
exactly, and a second fit, to those fresh trials, predicts what it earns.
"""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from harq_gym._types import Array
from harq_gym.baselines.keeping import kept
from harq_gym.baselines.planner.chances import Chances
from harq_gym.baselines.planner.layout import Layout
from harq_gym.baselines.planner.model import Model
from harq_gym.baselines.planner.plan import Plan, best_plan, long_run, only
from harq_gym.baselines.planner.policy import PlannedPolicy, look_alikes
from harq_gym.baselines.planner.trials import Bench, Exploration, joined
from harq_gym.envs.task import Task
from harq_gym.phy import Ldpc
from harq_gym.waits import Progress

BLOCKS = 400_000  # for packets of up to 1000 bits; longer ones are sharper, and get fewer
#: The part of those blocks that each stage takes, and how it strays from its plan.
_STAGES = (
    (0.08, Exploration(0.3, 0.5)),
    (0.2, Exploration(0.08, 0.3)),
    (0.42, Exploration(0.01, 0.15)),
)
_LAST_STAGE, _EACH_CONTENDER = 0.3, 0.15
_NEIGHBOURS, _PULLS = (-2, 0, 2), (0.0, 0.5)  # the fixed shares and the plans that contend


class Pull(NamedTuple):
    """Every action of a plan, moved some of the way towards a fixed share."""

    strength: float = 0.0
    share: float = 1.0

    def on(self, plan: Plan, layout: Layout) -> Plan:
        if not self.strength:
            return plan
        p = layout.asked[plan.actions] * (1 - self.strength) + self.strength * self.share
        actions = np.abs(p[..., None] - layout.asked).argmin(axis=-1)
        return plan._replace(actions=actions, preference=only(actions, len(layout.asked)))


class Measurement(NamedTuple):
    for_planning: Chances
    pull: Pull
    for_predicting: Chances
    errors: Array  # of the predicted throughput and losses, judged by the last stage's count


def measurement_for(task: Task) -> Measurement:
    """Of this link and feedback: from memory, from the disk, or made now."""
    # Penalties within a factor of two lead to much the same trials, and share a measurement.
    R = task.link.rate
    power = np.rint(np.log2(task.link.loss_penalty / R + 1e-9) / 2)
    penalty = 0.0 if power < 0 else R * 4.0 ** min(power, 3)
    plain = replace(task, actions="share", history=0, show_snr=False)
    return _remembered(plain.with_link(loss_penalty=penalty), BLOCKS)


def plan_with(task: Task, layout: Layout, chances: Chances, start: Plan | None = None) -> Plan:
    model = Model(task.link, layout, chances)
    return best_plan(model, task.link.loss_penalty, look_alikes(task, layout), start)


@lru_cache(maxsize=64)
def _remembered(task: Task, blocks: float) -> Measurement:
    layout, decoder = Layout(task), task.link.parts.decoder
    assert isinstance(decoder, Ldpc)
    guess = Chances.first_guess(decoder.payload)
    blocks *= min(1000 / decoder.payload, 1) ** 0.5

    def as_arrays() -> dict[str, Array]:
        planning, pull, predicting, errors = _measure(task, layout, guess, blocks)
        weights = np.array([planning.weights, predicting.weights])
        return {"weights": weights, "pull": np.array(pull), "errors": errors}

    entry = kept("code", task, [decoder.code, blocks], as_arrays)
    planning, predicting = (guess._replace(weights=row) for row in entry["weights"])
    return Measurement(planning, Pull(*entry["pull"]), predicting, entry["errors"])


def _measure(task: Task, layout: Layout, chances: Chances, blocks: float) -> Measurement:
    link, limited = task.link, not task.feedback.shows_state
    label = f"measuring the code ({link.modulation}, R={link.rate:g}, {link.snr_db:g} dB)"
    total = blocks * (1 + limited * _EACH_CONTENDER * len(_NEIGHBOURS + _PULLS))
    with Progress(label, total) as progress:
        bench, found, plan, pull = Bench(task, progress), [], None, Pull()
        for stream, (part, exploration) in enumerate(_STAGES):
            plan = plan_with(task, layout, chances, plan)
            policy = PlannedPolicy(task, layout, plan.preference)
            found.append(bench.run(policy, part * blocks, stream, exploration).trials)
            chances = chances.fitted(joined(found))

        plan = plan_with(task, layout, chances)  # from scratch, as `solve` will find it
        if limited:
            pull = _play_off(bench, Model(link, layout, chances), plan, _EACH_CONTENDER * blocks)
            plan = pull.on(plan, layout)
        policy = PlannedPolicy(task, layout, plan.preference)
        trials, counts = bench.run(policy, _LAST_STAGE * blocks, len(_STAGES) + 1, Exploration())
        refitted = chances.fitted(trials, prior=chances.weights)
        predicted = long_run(Model(link, layout, refitted), plan.actions)
        missed = np.abs(counts.mean(axis=0) - [predicted.throughput, predicted.losses])
        noise = 2 * counts.std(axis=0, ddof=1) / len(counts) ** 0.5
        return Measurement(chances, pull, refitted, missed + noise)


def _play_off(bench: Bench, model: Model, plan: Plan, blocks: float) -> Pull:
    """The pull that earns most on one and the same channel."""
    layout, penalty = model.layout, bench.task.link.loss_penalty
    earned: dict[Pull, float] = {}

    def predicted(action: int) -> float:
        return long_run(model, np.full(model.shape, action)).reward(penalty)

    def winner(pulls: list[Pull]) -> Pull:
        for pull in pulls:
            policy = PlannedPolicy(bench.task, layout, pull.on(plan, layout).preference)
            counts = bench.run(policy, blocks, len(_STAGES), Exploration()).counts
            earned[pull] = counts.mean(axis=0) @ [1, -penalty]
        return max(earned, key=earned.__getitem__)

    middle = max(range(len(layout.asked) - 1, 0, -2), key=predicted)
    fixed = winner([Pull(1.0, layout.asked.take(middle + by, mode="clip")) for by in _NEIGHBOURS])
    return winner([fixed._replace(strength=strength) for strength in _PULLS])
