"""Scores beside their yardstick, as a table and as JSON."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import harq_gym
from harq_gym import Score
from harq_gym.checks import InputError
from harq_train.contenders import Contender
from harq_train.terminal import Answer, Shown, table, working
from harq_train.wording import bits, decibels, headline, percent, probability, task_as_json
from harq_train.yardstick import Yardstick

Row = dict[str, Any]


@contextmanager
def blaming(contender: Contender) -> Iterator[None]:
    """Among several policies, an error must say whose it is."""
    try:
        yield
    except ValueError as error:
        raise InputError(f"{contender.name}: {error}") from None


def scores_of(
    contenders: Sequence[Contender], scorer: Callable[..., Score] = harq_gym.evaluate
) -> list[tuple[str, Score]]:
    scores = []
    for contender in contenders:
        with working(f"Scoring {contender.name}"), blaming(contender):
            scores.append((contender.name, scorer(contender.policy, contender.task)))
    return scores


def scorecard(yardstick: Yardstick, scores: Sequence[tuple[str, Score]], with_db: bool) -> Answer:
    """`with_db` adds the dB lost, which takes further solves."""
    with working("Measuring against the optimum"):
        conventional = _row(yardstick, "conventional", yardstick.conventional)
        policies = [_row(yardstick, name, score) for name, score in scores]
        best = {"name": yardstick.best_name} | yardstick.describe_best()
        best["gap_closed"] = None if conventional["gap_closed"] is None else 1.0
        rows = [conventional, *policies, best]
        for row in rows if with_db else ():
            row["db_lost"] = yardstick.db_lost(row["reward"])
    task = yardstick.task
    data = task_as_json(task) | {
        "conventional": conventional,
        "policies": policies,
        "best": best,
        "ergodic_capacity": task.link.ergodic_capacity,
    }
    return Answer(data, [headline(task), _table(yardstick, rows), *_notes(yardstick, rows)])


def _row(yardstick: Yardstick, name: str, score: Score) -> Row:
    fields = ("throughput", "outage", "reward", "error", "exact", "interval", "steps")
    measured = {field: getattr(score, field) for field in fields}
    return {"name": name, **measured, "gap_closed": yardstick.gap_closed(score)}


def _table(yardstick: Yardstick, rows: Sequence[Row]) -> Shown:
    link = yardstick.task.link
    columns: dict[str, tuple[str, Callable[[Any], str]]] = {
        "throughput": ("throughput", bits),
        "reward": ("reward", bits),
        "outage": ("outage", probability),
        "gap_closed": ("gap closed", percent),
        "db_lost": ("dB lost", decibels),
    }
    shown = [key for key in columns if key in rows[0] and (key != "reward" or link.loss_penalty)]
    cells = [[row["name"], *(columns[key][1](row[key]) for key in shown)] for row in rows]
    if yardstick.is_bracket:
        cells.append(["upper bound", *[""] * ("reward" in shown), bits(rows[-1]["upper_bound"])])
    cells.append(["ergodic capacity", bits(link.ergodic_capacity)])
    return table(["policy", *(columns[key][0] for key in shown)], cells)


def _notes(yardstick: Yardstick, rows: Sequence[Row]) -> Iterator[str]:
    simulated = [row for row in rows if row.get("interval")]
    for row in simulated:
        low, high = row["interval"]
        yield (
            f"{row['name']} was simulated over {row['steps']:,} blocks: "
            f"the 95% interval of its throughput is {low:.5f} to {high:.5f}."
        )
    error = max(row["error"] for row in rows if row not in simulated)
    subject = "The other scores are" if simulated else "Scores are"
    yield f"{subject} exact (no sampling), with discretisation errors up to {error:.0e}."
    if yardstick.is_bracket:
        yield "Gap closed is to the best known policy; no policy passes the upper bound."
    if rows[0]["gap_closed"] is None:
        yield "Gap closed is undefined: conventional HARQ is within the solver's error of the best."
    if "db_lost" in rows[0]:
        seeing = " that sees the AMIs in full" * yardstick.is_bracket
        earned = "reward" if yardstick.task.link.loss_penalty else "throughput"
        yield f"dB lost: how much less SNR the optimum{seeing} needs for that {earned}."
        if any(row["db_lost"] is None for row in rows):
            yield "It is undefined where the optimum hardly changes with the SNR."
