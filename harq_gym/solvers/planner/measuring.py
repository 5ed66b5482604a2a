"""Measuring a code: sending real bits, and fitting a `BlerModel` to what decoded.

What a packet's AMI is worth depends on how it was gathered, which depends on the policy. So the
measurement goes in stages. Each one follows, ever more closely, the plan that is best for the fit
so far. Its trials then lie where the final policy will be, and put right any error that a plan had
begun to exploit.

Under limited feedback the AMI says less still, and a `local_search` on real bits has the last word.

A plan favours the places where its fit is too hopeful. So a last stage follows the final policy
exactly, and a second fit, to those fresh trials, predicts what it earns.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from harq_gym._runtime import Array, Progress
from harq_gym.envs.task import Task
from harq_gym.mdp.transitions import LongRun
from harq_gym.policies.base import Baseline
from harq_gym.solvers.cache import Entry, cached_for
from harq_gym.solvers.planner.bler_model import BlerModel
from harq_gym.solvers.planner.features import Features
from harq_gym.solvers.planner.local_search import MOST_CANDIDATES, local_search
from harq_gym.solvers.planner.planning import Planner
from harq_gym.solvers.planner.trials import Exploration, LinkLevelSimulator, joined

BLOCKS = 400_000  # for packets of up to 1000 bits; longer ones are sharper, and get fewer
#: The part of those blocks that each stage takes, and how it strays from its plan.
_STAGES = (
    (0.08, Exploration(0.3, 0.5)),
    (0.2, Exploration(0.08, 0.3)),
    (0.42, Exploration(0.01, 0.15)),
)
_LAST_STAGE, _EACH_CANDIDATE = 0.3, 0.12
IN_STAGES = sum(part for part, _ in _STAGES)
_STREAMS_PER_POLICY = len(_STAGES) + 2


class Measurement(NamedTuple):
    for_planning: BlerModel
    actions: Array  # of the policy that was measured last, as indices of the planner's
    for_predicting: BlerModel
    errors: Array  # of the predicted throughput and losses, judged by the last stage's count


def measurement_for(planner: Planner) -> Measurement:
    """Of this link and feedback: from memory, from the disk, or made now."""
    # Penalties within a factor of two lead to much the same trials, and share a measurement.
    task, R = planner.task, planner.task.link.max_rate
    octaves = np.log2(task.link.loss_penalty / R + 1e-9)
    penalty = 0.0 if octaves < -1 else R * 4.0 ** min(np.rint(octaves / 2), 3)
    plain = replace(task, actions="share", history=0, show_snr=False)
    if planner.needs_local_search:  # the measurement settles the policy too, so it must fit
        penalty = 0.0 if octaves < -4.5 else R * 2.0 ** min(np.rint(octaves), 12)
        plain = replace(plain, actions=task.with_full_state().actions)
    blocks = blocks_for(Features(task.link))
    return _remembered(type(planner), plain.with_link(loss_penalty=penalty), blocks)


def blocks_for(features: Features) -> float:
    return BLOCKS * min(1000 / np.median(features.information_bits), 1) ** 0.5


def fitted_in_stages(
    simulator: LinkLevelSimulator, fit: BlerModel, blocks: float,
    best_policies: Callable[[BlerModel], Sequence[Baseline]],
) -> BlerModel:  # fmt: skip
    """Each stage splits its blocks evenly among the policies that are best for the fit so far."""
    found = []
    for stage, (part, exploration) in enumerate(_STAGES):
        policies = best_policies(fit)
        for number, policy in enumerate(policies):
            stream = stage + number * _STREAMS_PER_POLICY
            run = simulator.run(policy, part * blocks / len(policies), stream, exploration)
            found.append(run.trials)
        fit = fit.fitted(joined(found))
    return fit


def checked_by_a_count(
    simulator: LinkLevelSimulator, fit: BlerModel, blocks: float, policy: Baseline,
    predict: Callable[[BlerModel], LongRun],
) -> tuple[BlerModel, LongRun, Array]:  # fmt: skip
    """The last stage: a new fit, its prediction, and the errors of that throughput and losses."""
    trials, counts = simulator.run(policy, _LAST_STAGE * blocks, len(_STAGES) + 1, Exploration())
    refitted = fit.fitted(trials, prior=fit.weights)
    predicted = predict(refitted)
    missed = np.abs(counts.mean(axis=0) - [predicted.throughput, predicted.lost])
    return refitted, predicted, missed + 2 * counts.std(axis=0, ddof=1) / len(counts) ** 0.5


@lru_cache(maxsize=64)
def _remembered(kind: type[Planner], task: Task, blocks: float) -> Measurement:
    features = Features(task.link)
    guess = BlerModel.first_guess(features)

    def as_arrays() -> Entry:
        planning, actions, predicting, errors = _measure(kind(task), features, guess, blocks)
        weights = np.array([planning.weights, predicting.weights])
        return {"weights": weights, "actions": actions, "errors": errors}

    entry = cached_for("code", task, [features.codes, blocks], as_arrays)
    planning, predicting = (guess._replace(weights=row) for row in entry["weights"])
    return Measurement(planning, entry["actions"], predicting, entry["errors"])


def _measure(planner: Planner, features: Features, fit: BlerModel, blocks: float) -> Measurement:
    link, offered, plan = planner.task.link, planner.actions, None
    label = f"measuring the code ({link.modulation}, R={link.rate:g}, {link.snr_db:g} dB)"
    total = blocks * (1 + planner.needs_local_search * _EACH_CANDIDATE * MOST_CANDIDATES)

    def best_policies(fit: BlerModel) -> list[Baseline]:
        nonlocal plan
        plan = planner.plan(fit.table(link), plan, is_final=False)
        return [planner.policy(plan.model.states, plan.action)]

    with Progress(label, total) as progress:
        simulator = LinkLevelSimulator(planner.task, features, progress)
        fit = fitted_in_stages(simulator, fit, blocks, best_policies)
        final = planner.plan(fit.table(link))  # from scratch, as `solve` will find it
        states, actions = final.model.states, np.searchsorted(offered.p, final.action.p)

        def earns(actions: Array) -> float:
            policy = planner.policy(states, offered.take(actions))
            run = simulator.run(policy, _EACH_CANDIDATE * blocks, len(_STAGES), Exploration())
            return run.counts.mean(axis=0) @ [1, -link.loss_penalty]

        if planner.needs_local_search:
            actions = local_search(final.model, offered, actions, earns)
        chosen = offered.take(actions)
        refitted, _, errors = checked_by_a_count(
            simulator, fit, blocks, planner.policy(states, chosen),
            lambda fit: planner.model(fit.table(link)).transitions(chosen).long_run(),
        )  # fmt: skip
        return Measurement(fit, actions, refitted, errors)
