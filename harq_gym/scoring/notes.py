"""The notes under a table: what a reader must know about its rows."""

from collections.abc import Iterator, Sequence

from harq_gym.envs.task import Task
from harq_gym.link.rates import RATE_LIMITS
from harq_gym.mdp.policy_evaluation import CORRECTED, SIMULATED, SOLVED
from harq_gym.scoring.tables import Row
from harq_gym.scoring.wording import probability_within
from harq_gym.solvers.baselines import (
    CONSTANT,
    CONVENTIONAL,
    NEED_SIZED_OLLA,
    PREDICTING_OLLA,
    baseline_names,
)
from harq_gym.solvers.candidates import kind_of_baseline
from harq_gym.solvers.methods import method_for
from harq_gym.solvers.solution import APPROXIMATE_OPTIMUM
from harq_gym.solvers.table import BEST_KNOWN
from harq_gym.solvers.tuning.trial import LOWEST_RATE


def labelled(rows: Sequence[Row]) -> list[tuple[str, Row]]:
    """Each row under the name that people see: "optimal" goes by what it really is."""
    return [(row.get("kind") or row.get("label") or row["policy"], row) for row in rows]


def _names(rows: Sequence[Row]) -> str:
    return ", ".join(dict(labelled(rows)))


def on_methods(rows: Sequence[Row], is_one_table: bool) -> Iterator[str]:
    """Say how each row was found, and how far off it may be."""
    simulated = [row for row in rows if not row["exact"]]
    if is_one_table:
        for name, row in labelled(simulated):
            low, high = row["interval"]
            outage = probability_within(row["outage"], row.get("outage_interval"))
            yield (
                f"{name} was simulated over {row['steps']:,} blocks: the 95% interval of its "
                f"throughput is {low:.5f} to {high:.5f}, and its outage is {outage}."
            )
    elif simulated:
        error = max(row["error"] for row in simulated)
        yield f"Simulated, with 95% intervals of up to +/- {error:.1g}: {_names(simulated)}."
    if corrected := [row for row in rows if row["method"] == CORRECTED]:
        error = max(row["error"] for row in corrected)
        names = _names(corrected)
        yield f"Solved and corrected by a sample, with errors up to {error:.0e}: {names}."
    if counted := [row for row in rows if row["method"] == SIMULATED and row["exact"]]:
        error = max(row["error"] for row in counted)
        yield f"The best known policy was counted by the solver, to +/- {error:.1g}."
    if errors := [row["error"] for row in rows if row["method"] == SOLVED]:
        subject = "The other scores are" if simulated or corrected or counted else "Scores are"
        yield f"{subject} exact (no sampling), with discretisation errors up to {max(errors):.0e}."


def on_baselines(task: Task, names: Sequence[str]) -> Iterator[str]:
    if PREDICTING_OLLA in names:
        olla = "sized" if task.link.can_share else "tuned"
        yield f"{PREDICTING_OLLA} is {olla} OLLA on the planner's forecast of the channel."
    if NEED_SIZED_OLLA in names:
        also = " It has the planner's forecast too." * task.link.parts.channel.has_memory
        yield f"{NEED_SIZED_OLLA} sizes a retransmission for what its packet still lacks.{also}"
    if CONSTANT in names:
        yield f"{CONSTANT} takes the best single action, whatever the report."
    if left_out := [name for name in baseline_names(task) if name not in names]:
        yield f"These baselines were left out, and may earn more: {', '.join(left_out)}."
    if task.link._plays_log:
        yield "Every row plays the second half of the log. Ours were fitted and tuned on the first."


def on_limit(task: Task, rows: Sequence[Row]) -> Iterator[str]:
    limit = task.max_outage
    if limit is None:
        return
    yield (
        f"Both ends of gap closed, and every tuned baseline, were held to an outage of {limit:g}. "
        "A row that loses more gets no gap closed."
    )
    if beyond := [row for row in rows if row["outage"] > limit]:
        yield f"Over the limit: {_names(beyond)}."


def on_capacity(task: Task) -> Iterator[str]:
    if task.link.joint in ("sc", "both") and task.link.modulation != "gaussian":
        yield "The capacity is that of one constellation. Two that are superposed can pass it."


def on_best(task: Task, rows: Sequence[Row], is_one_table: bool) -> Iterator[str]:
    """Say what the best policy is, where it is not the optimum."""
    shown = {row.get("kind") for row in rows}
    baselines = map(kind_of_baseline, (*baseline_names(task), LOWEST_RATE))
    kinds = (method_for(task).kind, APPROXIMATE_OPTIMUM, BEST_KNOWN, *baselines)
    for kind in dict.fromkeys(kinds):
        if kind and kind.note and kind.name in shown:
            yield kind.note
    if "predicted" in rows[-1] and is_one_table:
        yield f"Its model predicts a throughput of {rows[-1]['predicted']:.4f}."


def on_gap_closed(task: Task, rows: Sequence[Row]) -> Iterator[str]:
    limit = 1 if task.max_outage is None else task.max_outage
    for row in rows:
        if row["policy"] == CONVENTIONAL and row["gap_closed"] is None:
            why = "is within the solver's error of the best"
            if row["outage"] > limit:
                why = "cannot keep the limit"
            yield f"Gap closed is undefined where conventional HARQ {why}."
            return


def on_best_rates(rows: Sequence[Row]) -> Iterator[str]:
    yield "Conventional HARQ and the optimum each have their own best R."
    if any(row["rate"] == RATE_LIMITS[1] for row in rows):
        yield f"R stops at {RATE_LIMITS[1]:g}, the most that a link takes."


def on_db_lost(task: Task, rows: Sequence[Row]) -> Iterator[str]:
    seeing = "" if task.feedback.shows_state else " that sees the AMIs in full"
    earned = "reward" if task.link.loss_penalty else "throughput"
    yield f"dB lost: how much less SNR the optimum{seeing} needs for that {earned}."
    if any(row["db_lost"] is None for row in rows):
        yield "It is undefined where the optimum hardly changes with the SNR, or jumps."
