"""Measuring a code: sending real bits, and fitting `Chances` to what decoded.

What a packet's AMI is worth depends on how it was gathered, which depends on the policy. So the
measurement goes in stages. Each one follows, ever more closely, the plan that is best for the fit
so far. Its trials then lie where the final policy will be, and put right any error that a plan had
begun to exploit.

Under limited feedback the AMI says less still, and a `play_off` on real bits has the last word.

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
from harq_gym.baselines.planner.play_off import MOST_CONTENDERS, play_off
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
_LAST_STAGE, _EACH_CONTENDER = 0.3, 0.12


class Measurement(NamedTuple):
    for_planning: Chances
    actions: Array  # of the policy that was measured last
    for_predicting: Chances
    errors: Array  # of the predicted throughput and losses, judged by the last stage's count


def measurement_for(task: Task) -> Measurement:
    """Of this link and feedback: from memory, from the disk, or made now."""
    # Penalties within a factor of two lead to much the same trials, and share a measurement.
    R = task.link.rate
    octaves = np.log2(task.link.loss_penalty / R + 1e-9)
    penalty = 0.0 if octaves < -1 else R * 4.0 ** min(np.rint(octaves / 2), 3)
    plain = replace(task, actions="share", history=0, show_snr=False)
    if not task.feedback.shows_state:  # the measurement settles the policy too, so it must fit
        penalty = 0.0 if octaves < -4.5 else R * 2.0 ** min(np.rint(octaves), 12)
        plain = replace(plain, actions="discrete") if task.actions == "discrete" else plain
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
        planning, actions, predicting, errors = _measure(task, layout, guess, blocks)
        weights = np.array([planning.weights, predicting.weights])
        return {"weights": weights, "actions": actions, "errors": errors}

    entry = kept("code", task, [decoder.code, blocks], as_arrays)
    planning, predicting = (guess._replace(weights=row) for row in entry["weights"])
    return Measurement(planning, entry["actions"], predicting, entry["errors"])


def _measure(task: Task, layout: Layout, chances: Chances, blocks: float) -> Measurement:
    link, limited = task.link, not task.feedback.shows_state
    label = f"measuring the code ({link.modulation}, R={link.rate:g}, {link.snr_db:g} dB)"
    total = blocks * (1 + limited * _EACH_CONTENDER * MOST_CONTENDERS)
    with Progress(label, total) as progress:
        bench, found, plan = Bench(task, progress), [], None
        for stream, (part, exploration) in enumerate(_STAGES):
            plan = plan_with(task, layout, chances, plan)
            policy = PlannedPolicy(task, layout, plan.preference)
            found.append(bench.run(policy, part * blocks, stream, exploration).trials)
            chances = chances.fitted(joined(found))

        def earns(actions: Array) -> float:
            policy = PlannedPolicy(task, layout, only(actions, len(layout.asked)))
            counts = bench.run(policy, _EACH_CONTENDER * blocks, len(_STAGES), Exploration()).counts
            return counts.mean(axis=0) @ [1, -link.loss_penalty]

        plan = plan_with(task, layout, chances)  # from scratch, as `solve` will find it
        if limited:
            model = Model(link, layout, chances)
            plan = plan.taking(play_off(model, plan.actions, link.loss_penalty, earns))
        policy = PlannedPolicy(task, layout, plan.preference)
        trials, counts = bench.run(policy, _LAST_STAGE * blocks, len(_STAGES) + 1, Exploration())
        refitted = chances.fitted(trials, prior=chances.weights)
        predicted = long_run(Model(link, layout, refitted), plan.actions)
        missed = np.abs(counts.mean(axis=0) - [predicted.throughput, predicted.losses])
        noise = 2 * counts.std(axis=0, ddof=1) / len(counts) ** 0.5
        return Measurement(chances, plan.actions, refitted, missed + noise)
