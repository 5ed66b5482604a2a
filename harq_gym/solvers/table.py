"""The table from a task to its solver, its evaluator and its kind of reference.

A task that has no row here is refused.
"""

from functools import partial

from harq_gym.envs.feedback import Acks, Amis, Feedback, QuantisedAmis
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
    THRESHOLD,
    TRACE,
    Case,
    Method,
)
from harq_gym.solvers.moving_snr import evaluate_over_spread, solve_spread, solve_trace
from harq_gym.solvers.one_bit import solve_one_bit
from harq_gym.solvers.planner.planning import (
    FullStatePlanner,
    OneBitPlanner,
    Planner,
    QuantisedPlanner,
)
from harq_gym.solvers.planner.solving import planner_needs, solve_coded
from harq_gym.solvers.quantised import solve_quantised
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


def enter(feedback: type[Feedback], steady: Method, planner: type[Planner] | None = None) -> None:
    """The rows of a kind of feedback, from its method on a steady link that decodes by AMI."""
    over_spread = steady.evaluator and partial(evaluate_over_spread, steady.evaluator)
    spread = steady._replace(solver=solve_spread, kind=UPPER_BOUND, evaluator=over_spread)
    rows = {
        (THRESHOLD, STEADY): steady,
        (THRESHOLD, SHOWN_SPREAD): spread._replace(kind=OPTIMUM)
        if feedback.shows_state
        else spread,
        (THRESHOLD, HIDDEN_SPREAD): spread,
        (THRESHOLD, TRACE): steady._replace(solver=solve_trace, kind=REFERENCE, evaluator=None),
    }
    counted = Method(None, None, needs=planner_needs, has_values=False)
    for mean in (STEADY, SHOWN_SPREAD, HIDDEN_SPREAD, TRACE):
        rows[OWN_DECODER, mean] = counted._replace(needs=lambda _: "it must decode by its AMI")
        if planner:
            rows[LDPC, mean] = counted
    if planner:
        refuses = {**steady.refuses, "grid": "must be None with a code: the planner has its own"}
        solver = partial(solve_coded, planner)
        rows[LDPC, STEADY] = counted._replace(solver=solver, kind=PLANNER, refuses=refuses)
    METHODS.update({Case(feedback, *case): method for case, method in rows.items()})


enter(Amis, Method(solve_full_state, OPTIMUM, evaluate_memoryless), FullStatePlanner)
enter(QuantisedAmis, Method(solve_quantised, BEST_KNOWN, evaluate_memoryless), QuantisedPlanner)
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
    OneBitPlanner,
)


def support_matrix() -> str:
    """The table in Markdown, with a column for each kind of feedback."""
    kinds = list(dict.fromkeys(case.feedback for case in METHODS))

    def cell(method: Method | None) -> str:
        if method is None:
            return "refused"
        scores = "solved" if method.evaluator else "simulated"
        return ", ".join([str(method.kind or "none"), scores, *["regret"] * method.has_values])

    lines = [["Decoder", "Mean SNR", *(kind.name for kind in kinds)], ["---"] * (2 + len(kinds))]
    for decoder in (THRESHOLD, LDPC, OWN_DECODER):
        by_cells: dict[tuple[str, ...], list[str]] = {}
        for mean in (STEADY, SHOWN_SPREAD, HIDDEN_SPREAD, TRACE):
            cells = tuple(cell(METHODS.get(Case(kind, decoder, mean))) for kind in kinds)
            by_cells.setdefault(cells, []).append(mean)
        lines += [[decoder, "; ".join(means), *cells] for cells, means in by_cells.items()]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)
