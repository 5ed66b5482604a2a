"""The table from a task to its solver, its evaluator and its kind of reference.

A task that has no row here is refused.
"""

from collections.abc import Callable, Sequence
from functools import partial

from harq_gym.envs.feedback import Acks, Amis, Feedback, QuantisedAmis
from harq_gym.envs.rate_feedback import RateAcks, RateAloneAcks, RateAmis, RateFeedback
from harq_gym.envs.task import Task
from harq_gym.mdp.adaptation.evaluation import evaluate_rate_policy
from harq_gym.mdp.adaptation.sizes import beyond_limits
from harq_gym.mdp.policy_evaluation import evaluate_memoryless
from harq_gym.pomdp.unfolding import evaluate_unfolded
from harq_gym.solvers.full_state import solve_full_state
from harq_gym.solvers.methods import (
    HIDDEN_SPREAD,
    LDPC,
    METHODS,
    OWN_DECODER,
    SHOWN_SPREAD,
    STEADY,
    SUPERPOSED,
    THRESHOLD,
    TRACE,
    Case,
    FullState,
    Method,
    Solver,
)
from harq_gym.solvers.moving_snr import evaluate_over_spread, solve_spread, solve_trace
from harq_gym.solvers.on_cells import quick_optimum, tabular_policy
from harq_gym.solvers.one_bit import solve_one_bit
from harq_gym.solvers.planner.mcs import propose_mcs, solve_mcs
from harq_gym.solvers.planner.planning import (
    FullStatePlanner,
    OneBitPlanner,
    QuantisedPlanner,
)
from harq_gym.solvers.planner.solving import planner_needs, solve_coded
from harq_gym.solvers.quantised import solve_quantised
from harq_gym.solvers.rate_choice import (
    propose_rate_choice,
    rough_rate_optimum,
    solve_rate_choice,
    table_policy,
)
from harq_gym.solvers.rate_one_bit import propose_rate_one_bit, solve_rate_one_bit
from harq_gym.solvers.solution import OPTIMUM, Kind

BEST_KNOWN = Kind(
    "best known",
    "the best known policy",
    "The optimum lies between the best known policy and the upper bound.",
    is_bracket=True,
)
UPPER_BOUND = Kind(
    "upper bound",
    "the upper bound",
    "The upper bound is the optimum of a transmitter that knows the mean SNR and the AMIs.",
)
REFERENCE = Kind(
    "reference",
    "the reference",
    "The reference is the optimum at each of the trace's SNRs, averaged: a policy can pass it.",
)
PLANNER = Kind(
    "planner",
    "the planner's policy",
    "The planner's policy is the best on a model fitted to the code: a model's optimum, not a "
    "proof. Another policy may beat it on real bits.",
    is_predicted=True,
)


MEANS = STEADY, SHOWN_SPREAD, HIDDEN_SPREAD, TRACE


def enter(feedback: type[Feedback], steady: Method, planner: Solver | None = None) -> None:
    """The rows of a kind of feedback, from its method on a steady link that decodes by AMI."""
    steady = steady._replace(full_state=steady.full_state or FIXED_RATE)
    over_spread = steady.evaluator and partial(evaluate_over_spread, steady.evaluator)
    spread = steady._replace(
        solver=solve_spread, kind=UPPER_BOUND, evaluator=over_spread, proposer=None
    )
    shown = spread._replace(kind=OPTIMUM) if feedback.shows_state else spread
    trace = steady._replace(solver=solve_trace, kind=REFERENCE, evaluator=None, proposer=None)
    for mean, method in zip(MEANS, (steady, shown, spread, trace), strict=True):
        METHODS[Case(feedback, THRESHOLD, mean)] = method
    if steady.full_state is FIXED_RATE:
        _enter_counted(feedback, OWN_DECODER, lambda _: "it must decode by its AMI")
    else:
        _enter_counted(feedback, SUPERPOSED, lambda _: "with rates, joint must be 'ts' or 'none'")
    if planner:
        _enter_counted(feedback, LDPC, planner_needs)
        refuses = {**steady.refuses, "grid": "must be None with a code: the planner has its own"}
        proposer = propose_mcs if planner is solve_mcs else None
        planned = Method(planner, PLANNER, None, planner_needs, refuses, proposer=proposer)
        METHODS[Case(feedback, LDPC, STEADY)] = planned


def _enter_counted(
    feedback: type[Feedback], decoder: str, needs: Callable[[Task], str | None]
) -> None:
    """Rows with no solver, whose policies can still be simulated."""
    for mean in MEANS:
        METHODS[Case(feedback, decoder, mean)] = Method(None, None, needs=needs)


FIXED_RATE = FullState(solve_full_state, quick_optimum, tabular_policy)
enter(
    Amis,
    Method(solve_full_state, OPTIMUM, evaluate_memoryless),
    partial(solve_coded, FullStatePlanner),
)
enter(
    QuantisedAmis,
    Method(solve_quantised, BEST_KNOWN, evaluate_memoryless),
    partial(solve_coded, QuantisedPlanner),
)
enter(
    Acks,
    Method(
        solve_one_bit,
        BEST_KNOWN,
        evaluate_unfolded,
        refuses={
            "tolerance": "cannot narrow the one-bit bracket, so leave it out; grid sets the effort"
        },
        unfolds_memory=True,
    ),
    partial(solve_coded, OneBitPlanner),
)

_RATE_CHOICE = Method(
    solve_rate_choice,
    OPTIMUM,
    evaluate_rate_policy,
    needs=lambda task: beyond_limits(task.link),
    refuses={
        "grid": "must be None with rates: the solver has its own, which tolerance refines",
    },
    full_state=FullState(solve_rate_choice, rough_rate_optimum, table_policy),
    proposer=propose_rate_choice,
)
enter(RateAmis, _RATE_CHOICE, solve_mcs)
enter(RateAloneAcks, _RATE_CHOICE, solve_mcs)
_NO_TOLERANCE = {"tolerance": "cannot narrow the one-bit bracket, so leave it out"}
enter(
    RateAcks,
    _RATE_CHOICE._replace(
        solver=solve_rate_one_bit,
        proposer=propose_rate_one_bit,
        kind=BEST_KNOWN,
        refuses={**_RATE_CHOICE.refuses, **_NO_TOLERANCE},
    ),
    solve_mcs,
)


def support_matrix() -> str:
    """The table in Markdown, for a fixed rate and then for `rates`, by kind of feedback."""
    kinds = list(dict.fromkeys(case.feedback for case in METHODS))
    adapting = [kind for kind in kinds if issubclass(kind, RateFeedback)]
    fixed = [kind for kind in kinds if kind not in adapting]
    return _matrix("a fixed `rate`", fixed) + "\n" + _matrix("`rates`", adapting)


def _matrix(title: str, kinds: Sequence[type[Feedback]]) -> str:
    def cell(method: Method | None) -> str:
        if method is None:
            return "refused"
        scores = "solved" if method.evaluator else "simulated"
        return ", ".join(
            [str(method.kind or "none"), scores, *["regret"] * bool(method.full_state)]
        )

    header = [f"Decoder, with {title}", "Mean SNR", *(kind.name for kind in kinds)]
    lines = [header, ["---"] * len(header)]
    for decoder in dict.fromkeys(case.decoder for case in METHODS if case.feedback in kinds):
        by_cells: dict[tuple[str, ...], list[str]] = {}
        for mean in MEANS:
            cells = tuple(cell(METHODS.get(Case(kind, decoder, mean))) for kind in kinds)
            by_cells.setdefault(cells, []).append(mean)
        lines += [[decoder, "; ".join(means), *cells] for cells, means in by_cells.items()]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)
