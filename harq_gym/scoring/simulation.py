"""`simulate`: any policy's score on many lanes of the link, with a confidence interval.

Blocks on one lane are correlated, but lanes are independent, so the interval comes from the spread
of the lanes' means. Where the mean SNR moves, lanes take even slices of its range in pairs, and
the interval comes from the differences within the pairs.
"""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from harq_gym import checks
from harq_gym._types import Array
from harq_gym.scoring.entrant import LONG_EPISODE, Entrant
from harq_gym.scoring.luck import Luck, can_measure
from harq_gym.scoring.probing import Nature, nature_of, own_randomness
from harq_gym.scoring.rollouts import BareRollout, Rollout, WrappedRollout, lanes_in_a_copy, totals
from harq_gym.scoring.score import Score
from harq_gym.waits import Progress

_BLOCKS_PER_LANE = 2000
_FEWEST_LANES, _MOST_LANES = 64, 4096
_LONGEST_EPISODE = 20_000  # a longer time limit counts as none
_SEGMENTS = 10  # of each lane's run
_LOGGED_AT_ONCE = 2**20
_SURPRISE = 4.5  # standard errors, which chance passes about once in 30,000 runs
DELIVERED, LOST, BLOCKS, LUCK = range(4)


class Plan(NamedTuple):
    lanes: int
    start_up: int
    blocks: int
    episode: int | None = None


def simulate(
    policy: Any,
    env: Any,
    steps: int = 1_000_000,
    seed: int | None = 0,
    *,
    use_regret: bool = True,
    deterministic: bool = True,
) -> Score:
    """Roll `policy` out for at least `steps` blocks, through copies of `env` and its wrappers.

    It takes the policies and environments that `evaluate` takes, and leaves them untouched.

    Args:
        seed: The same seed and `steps` give the same channel to every memoryless policy that
            needs no wrapper rolled out.
        use_regret: Score each block by the regret of its action rather than by its luck. The mean
            is the same and the interval much narrower, for about a microsecond a block. The plain
            count is kept too, and takes over, with a warning, if the two disagree. It has no
            effect where the solver's probabilities are approximate, as under `correlation`.
        deterministic: Passed to the policy's `predict`.
    """
    entrant = Entrant(policy, env, deterministic)
    steps = checks.integer("steps", steps, 1, 10**12)
    seed = None if seed is None else checks.integer("seed", seed, 0, 2**128)
    use_regret = checks.flag("use_regret", use_regret)
    with own_randomness(seed):
        nature = nature_of(entrant)
        return simulated(entrant, nature, plan_for(entrant, nature, steps), seed, use_regret)


def plan_for(entrant: Entrant, nature: Nature, steps: int, in_episodes: bool = False) -> Plan:
    """Whole episodes where they matter, and otherwise one long run after a start-up."""
    in_episodes |= restarts(entrant) and nature is not Nature.MEMORYLESS
    wrapped, link = nature in (Nature.WRAPPED, Nature.ALONE), entrant.task.link
    width = lanes_in_a_copy(entrant) if wrapped else 1
    width *= 2 if link.parts.mean.moves and width % 2 else 1
    limit = entrant.stack.time_limit
    if not (in_episodes or wrapped or link.parts.mean.moves or entrant.has_short_episodes):
        limit = None
    episode = limit if limit and limit <= _LONGEST_EPISODE else None
    per_lane = max(episode, 1000) if episode else _BLOCKS_PER_LANE
    lanes = min(max(steps // per_lane, _FEWEST_LANES), _MOST_LANES)
    lanes = -(-lanes // width) * width
    blocks = max(-(-steps // lanes), 2)
    if episode:
        return Plan(lanes, 0, -(-blocks // episode) * episode, episode)
    return Plan(lanes, max(300, 20 * link.max_rounds, min(blocks // 4, 5000)), blocks)


def restarts(entrant: Entrant) -> bool:
    """Whether resets may matter. Our own policies are made for the long run, and scored in it."""
    stack = entrant.stack
    return stack.restarts and not entrant.is_ours and (stack.time_limit or 0) <= _LONGEST_EPISODE


def is_trapped(entrant: Entrant, throughput: float) -> bool:
    """Whether the link delivers next to nothing in the long run, which a reset may end."""
    return restarts(entrant) and throughput < 0.01 * entrant.task.link.rate


def simulated(
    entrant: Entrant, nature: Nature, plan: Plan, seed: int | None, use_regret: bool
) -> Score:
    task, parts, episodes, slack = entrant.task, [], 0, 0.0
    use_regret = use_regret and can_measure(task) and not entrant.has_short_episodes
    segments = np.diff(np.arange(_SEGMENTS + 1) * plan.blocks // _SEGMENTS).tolist()
    with Progress("simulating", plan.lanes * plan.blocks) as progress:
        for rollout in rollouts(entrant, nature, plan, np.random.default_rng(seed)):
            luck = Luck(task, rollout.lanes) if use_regret else None
            if plan.start_up:
                rollout.count(plan.start_up)
            parts.append([_tally(rollout, luck, steps, progress) for steps in segments if steps])
            episodes += rollout.episodes
            slack = max(slack, luck.largest_value if luck else 0)
    tallies: Array = np.concatenate(parts, axis=2)  # by segment, figure and lane
    blocks = tallies[:, BLOCKS].sum()
    if not blocks:
        raise checks.InputError("env's wrappers never stepped the link, so there is no throughput")
    if plan.start_up and not task.link.parts.mean.moves:
        drifts, throughput = _drifts(tallies), task.link.rate * tallies[:, DELIVERED].sum() / blocks
        if (drifts and restarts(entrant)) or is_trapped(entrant, throughput):
            plan = plan_for(entrant, nature, int(blocks), in_episodes=True)
            return simulated(entrant, nature, plan, seed, use_regret)
        if drifts:
            warnings.warn(
                "throughput was still drifting after the start-up, as it does while a policy falls "
                "into a trap, so the interval may miss the long-run value; raise steps or use "
                "evaluate",
                RuntimeWarning,
                stacklevel=3,
            )
    if blocks / episodes < LONG_EPISODE / 2 and plan.blocks >= LONG_EPISODE:
        tallies[:, LUCK] = 0  # a wrapper ends episodes so often that what they cut off must count
    in_step = nature is Nature.SAMPLES or (nature is Nature.WRAPPED and not entrant.deterministic)
    return _score(entrant, tallies, slack * episodes / blocks, in_step)


def rollouts(
    entrant: Entrant, nature: Nature, plan: Plan, rng: np.random.Generator
) -> Iterator[Rollout]:
    mean, places = entrant.task.link.parts.mean, None
    if mean.moves:
        slices = plan.lanes // 2
        within = np.random.default_rng(rng.integers(2**63)).random(plan.lanes)
        places = mean.places_at((np.arange(plan.lanes) // 2 + within) / slices)
    if nature not in (Nature.WRAPPED, Nature.ALONE):
        yield BareRollout(entrant, rng, plan.lanes, places, plan.episode)
        return
    width = lanes_in_a_copy(entrant)
    at_once = width if nature is Nature.ALONE else plan.lanes
    for first in range(0, plan.lanes, at_once):
        some = None if places is None else places[first : first + at_once]
        yield WrappedRollout(entrant, rng, at_once // width, some)


def _tally(rollout: Rollout, luck: Luck | None, steps: int, progress: Progress) -> Array:
    tally, at_once = np.zeros((4, rollout.lanes)), max(_LOGGED_AT_ONCE // rollout.lanes, 1)
    for done in range(0, steps, at_once):
        now = min(at_once, steps - done)
        if luck is None:
            tally[:LUCK] += rollout.count(now)
        else:
            log = rollout.run(now)
            tally += [*totals(log, rollout.lanes), luck.of(log)]
        progress.advance(now * rollout.lanes)
    return tally


class _Estimate(NamedTuple):
    mean: float
    standard_error: float
    freedom: int

    @property
    def half_width(self) -> float:
        return float(stdtrit(self.freedom, 0.975) * self.standard_error)


def _estimate(sums: Array, blocks: Array, paired: bool) -> _Estimate:
    """The mean per block, from independent groups of blocks."""
    mean = sums.sum() / blocks.sum()
    deviations, count = (sums - mean * blocks) / blocks.mean(), len(sums)
    if paired:
        differences = deviations[::2] - deviations[1::2]
        return _Estimate(mean, float(np.sqrt(np.sum(differences**2)) / count), count // 2)
    return _Estimate(mean, float(deviations.std(ddof=1) / np.sqrt(count)), count - 1)


def _score(entrant: Entrant, tallies: Array, slack: float, lanes_in_step: bool) -> Score:
    """`slack` is how far luck can be from zero, since every episode ends somewhere."""
    link, blocks = entrant.task.link, tallies[:, BLOCKS]
    R, steps = link.rate, int(blocks.sum())

    def estimate(sums: Array) -> _Estimate:
        by_lane = _estimate(sums.sum(axis=0), blocks.sum(axis=0), link.parts.mean.moves)
        if not lanes_in_step or len(sums) < _SEGMENTS:
            return by_lane
        # A policy may draw one number for all lanes, and then only times are independent.
        by_time = _estimate(sums.sum(axis=1), blocks.sum(axis=1), paired=False)
        return by_time if by_time.standard_error > 1.5 * by_lane.standard_error else by_lane

    plain, luck = estimate(R * tallies[:, DELIVERED]), estimate(tallies[:, LUCK])
    cut = estimate(R * tallies[:, DELIVERED] - tallies[:, LUCK])
    # For a policy far from the optimum, or under a large penalty, the regret can be the noisier.
    best = min(cut, plain, key=lambda each: each.standard_error)
    # Something that never happened in n blocks may still have a probability of 3 / n.
    unseen = 3 * R / steps
    allowed = _SURPRISE * luck.standard_error + slack + 4 * unseen * (1 + link.loss_penalty / R)
    if abs(luck.mean) > allowed:
        best = plain
        warnings.warn(
            f"the plain count, {plain.mean:.4f}, and the count by regret, {cut.mean:.4f}, differ "
            "by more than chance: the environment and the solver disagree about this link. The "
            "plain count is reported; do not trust the optimum or exact scores here",
            RuntimeWarning,
            stacklevel=4,
        )
    throughput, error = float(max(best.mean, 0)), max(best.half_width, unseen)
    delivered, lost = throughput / R, float(tallies[:, LOST].sum() / steps)
    return Score(
        throughput=throughput,
        outage=lost / (lost + delivered) if lost else 0.0,
        reward=throughput - link.loss_penalty * lost,
        error=error,
        interval=(throughput - error, throughput + error),
        steps=steps,
        _task=entrant.task,
        plain_throughput=float(plain.mean),
        plain_error=max(plain.half_width, unseen),
    )


def _drifts(tallies: Array) -> bool:
    early, late = (half.sum(axis=0) for half in np.array_split(tallies, 2))
    change = late[DELIVERED] / np.maximum(late[BLOCKS], 1)
    change -= early[DELIVERED] / np.maximum(early[BLOCKS], 1)
    return bool(abs(change.mean()) > 5 * change.std(ddof=1) / np.sqrt(len(change)) + 1e-3)
