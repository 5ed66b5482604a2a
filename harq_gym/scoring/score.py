"""`evaluate` and `simulate`, and the `Score` that they return."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from harq_gym._runtime import Record, checks
from harq_gym.envs.task import Task
from harq_gym.interop.adapter import PolicyAdapter
from harq_gym.interop.problems import is_problem, refuse_for_problems
from harq_gym.mdp.grid import Grid, checked_grid
from harq_gym.mdp.policy_evaluation import CORRECTED, SOLVED
from harq_gym.scoring.estimate import Estimate
from harq_gym.scoring.evaluation import Sampling, estimate
from harq_gym.scoring.general.score import problem_score
from harq_gym.scoring.reference import reference_for
from harq_gym.scoring.wording import probability_within
from harq_gym.solvers.full_state import suits_cells
from harq_gym.solvers.methods import lacks_solver
from harq_gym.solvers.solution import OPTIMUM

_MOST_QUICK_ROUNDS = 4
_HOW = {SOLVED: "exact", CORRECTED: "solved, and corrected by a sample"}


@dataclass(frozen=True)
class Score(Estimate):
    """What a policy earns in the mean.

    Attributes:
        throughput: Delivered bits per channel use.
        outage: Lost packets, expired or dropped, over finished packets.
        reward: The mean reward: `throughput` less what the link's `loss_penalty` takes.
        error: An estimate of the error of `throughput`; if simulated, half the width of `interval`.
        interval: If simulated, the 95% confidence interval of `throughput`; else None. On an
            `snr_trace` it is for logs like this one, and no narrower than its rows allow.
        outage_interval: If simulated, that of `outage`; else None. It holds for few losses or none,
            and for losses that come in bursts.
        steps: If simulated, the blocks counted; else None.
        plain_throughput: If simulated, the plain count. It owes nothing to the solver, and gives no
            credit for packets in flight.
        plain_error: Half the width of that count's 95% interval.
        method: "solved": by a linear solve, with no sampling. "corrected": by that and a seeded
            sample of real states, which `error` covers. "simulated": by a rollout.
        bler: Under link adaptation, the share of first transmissions that fail; else None.
        episode_length: If it was counted in whole episodes, the blocks in each. None stands for
            the long run. From 200 blocks on, the packets in flight at an episode's end get credit.
        delay: Under link adaptation, the mean number of blocks from a delivered packet's first
            transmission to its decoding. It is 1 if all decode at once.
    """

    @cached_property
    def gap_closed(self) -> float | None:
        """(reward - conventional) / (optimum - conventional). The first use solves the link.

        Both ends are those of the link itself: in the long run, without wrappers, and with any
        share allowed, whatever the encoding of the actions. If the environment has a `max_outage`,
        both keep it, and a policy that loses more gets None.

        None where that gap is within the solver's error, or `solve` cannot plan a coded link. Where
        the optimum is not known, the `kind` of `solve`'s answer says what stands in for it, and the
        figure may pass 1.
        """
        reference = reference_for(self._task)
        return reference.gap_closed(self.reward) if reference.keeps_limit(self.outage) else None

    def __str__(self) -> str:
        """It has `gap_closed` if that was asked for before, or takes only a second to find."""
        how = _HOW.get(self.method) or f"95% interval, simulated over {self.steps:,} blocks"
        how += f" in episodes of {self.episode_length:,}" if self.episode_length else ""
        if self.error > self.counting_error:
            how += f"; for this very log, +/- {self.counting_error:.1g}"
        bler = "" if self.bler is None else f"BLER {self.bler:.3g}, "
        delay = "" if self.delay is None else f"delay {self.delay:.2f} blocks, "
        outage = probability_within(self.outage, self.outage_interval)
        gap = "not yet known (.gap_closed solves the link)"
        if not reference_for(self._task).keeps_limit(self.outage):
            gap = f"undefined, as the outage is over the limit of {self._task.max_outage:g}"
        elif "gap_closed" in vars(self) or _has_quick_reference(self._task):
            gap = self._gap_in_words()
        return (
            f"throughput {self.throughput:.4f} +/- {self.error:.1g} ({how}), "
            f"outage {outage}, {bler}{delay}gap closed {gap}"
        )

    def _gap_in_words(self) -> str:
        reference = reference_for(self._task)
        if reference.lacks_best:
            return f"undefined: {reference.lacks_best}"
        if self.gap_closed is None:
            return "undefined, as conventional HARQ earns about as much as the best policy known"
        gap = f"{self.gap_closed:.1%}"
        if (best := reference.best).kind != OPTIMUM:
            # On a log the bound is that of the second half, and this score may be of all of it.
            has_bound = best.kind.is_bracket and self._task.link == self._task.link.for_scoring()
            bound = f"; upper bound {best.upper_bound:.4f}" if has_bound else ""
            gap += f" (from conventional HARQ to {best.kind.description}{bound})"
        return gap

    def _record(self) -> Record:
        """Without a `gap_closed` that was found, which would make printing solve the link anew."""
        return {name: value for name, value in vars(self).items() if name != "gap_closed"}


def _has_quick_reference(task: Task) -> bool:
    """Whether there is nothing to solve, or only the paper's link with the AMIs in full view."""
    link = task.link
    if task.max_outage is not None:
        return False
    if lacks_solver(task) or not link.can_share:
        return True
    is_steady = not (link.parts.mean.moves or link.parts.channel.has_memory)
    is_ideal = not (link.rates or link.code or link.decoding_spread)
    is_small = link.max_rounds <= _MOST_QUICK_ROUNDS
    return task.feedback.shows_state and is_steady and is_ideal and is_small and suits_cells(link)


def evaluate(
    policy: Any,
    env: Any,
    grid: Grid | None = None,
    *,
    deterministic: bool = True,
    steps: int | None = None,
    seed: int | None = 0,
) -> Score | Any:
    """The throughput and outage that a policy earns.

    The policy is asked what it does in every state of a fine grid, and the resulting chain is
    solved. That covers every memoryless policy on the AMIs, and every one-bit policy with few
    enough distinct memories. Any other is simulated.

    A policy may remember, in the `state` of `predict` or in its attributes. It then meets only
    real episodes of `env`, in order, and its `reset()`, if it has one, is called before each.

    Args:
        policy: It has Stable-Baselines3's `predict`, or maps one observation to one action, as a
            function or a torch module does. Or it is the path of an .onnx file.
        env: An environment of this package, wrappers included, a `Link` or a `Problem`. It is left
            as it was.
        grid: A coarse one gives a quick look.
        deterministic: Passed to the policy's `predict`.
        steps: The blocks to count, if the policy must be simulated. By default a million, or
            200,000 on real bits and where a policy is stepped one lane at a time.
        seed: Of the channel on which it is then counted.

    Returns:
        The score. If it was simulated, `exact` is False and `interval` is set. On a problem it is
        a `ProblemScore`, with the mean `reward` and `cost`.

    Example:
        >>> env = gym.make("MultiPacketHARQ-v0", max_rounds=2)
        >>> score = harq_gym.evaluate(lambda obs: env.unwrapped.encode("1p"), env)
        >>> print(f"{score.throughput:.4f}", score.method)
        2.9953 solved
    """
    if is_problem(env):
        refuse_for_problems(grid=grid)
        return problem_score(policy, env, deterministic, Sampling.checked(steps, seed))
    adapter = PolicyAdapter(policy, env, deterministic)
    return _as_score(estimate(adapter, checked_grid(grid), Sampling.checked(steps, seed)))


def simulate(
    policy: Any,
    env: Any,
    steps: int = 1_000_000,
    seed: int | None = 0,
    *,
    use_regret: bool = True,
    deterministic: bool = True,
) -> Score | Any:
    """Roll a policy out, through copies of an environment and its wrappers.

    Args:
        policy: As for `evaluate`.
        env: As for `evaluate`.
        steps: The fewest blocks to count. A policy that remembers is counted in whole episodes,
            four at least, and there is a warning if those come to over twice `steps`. A log
            with no fading on top is played at most 100 times, or for 64,000 blocks if that is more.
        seed: The same seed and `steps` give the same channel to every memoryless policy that
            needs no wrapper rolled out.
        use_regret: Subtract the optimum's TD error from each block, as a control variate, which
            leaves the regret of its action. The mean is the same and the interval much narrower,
            for about a microsecond a block. The plain count is kept too, and takes over, with a
            warning, if the two disagree. With `rates` on a channel with memory, the control
            variate is each lane's mean capacity. It has no effect on other links with `rates`, nor
            under `correlation` at a fixed rate.
        deterministic: Passed to the policy's `predict`.

    Returns:
        The score, with its 95% `interval`.

    Example:
        >>> link = harq_gym.Link(max_rounds=2)
        >>> run = harq_gym.simulate(harq_gym.conventional_policy(link), link, steps=100_000)
        >>> print(f"{run.throughput:.1f}", run.method)
        3.0 simulated
    """
    sampling = Sampling.checked(checks.integer("steps", steps, 1, 10**12), seed)
    sampling = sampling._replace(always=True, use_regret=checks.flag("use_regret", use_regret))
    if is_problem(env):
        return problem_score(policy, env, deterministic, sampling)
    return _as_score(estimate(PolicyAdapter(policy, env, deterministic), None, sampling))


def _as_score(found: Estimate) -> Score:
    return Score(**vars(found))
