"""A row of the results in words, for the terminal, the report and Markdown alike."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from harq_gym.scoring import header_of
from harq_train.benchmark.runs import grouped, simple_policies
from harq_train.benchmark.tasks import TASKS

FORMATS = {"throughput": ".4f", "energy_db": ".2f"}
_UNITS = (("M", 10**6), ("k", 10**3), ("", 1))


def name_of(row: dict[str, Any]) -> str:
    """The agent's name, with a star if `notes` has something to say of the row."""
    return str(row["agent"]) + "*" * bool(row["caveat"] or row["over_limit"])


def notes(rows: Iterable[dict[str, Any]]) -> list[str]:
    """What the stars in the names of these rows stand for."""
    lines = []
    for row in rows:
        if row["caveat"]:
            lines.append(f"{name_of(row)}: {row['caveat']}.")
        if row["over_limit"]:
            lines.append(
                f"{name_of(row)}: {row['over_limit']} of {row['runs']} runs lost more packets than "
                "the limit, and count as at most 0% of the gap."
            )
    return list(dict.fromkeys(lines))


def percent(gap: float | None) -> str:
    return "no score" if gap is None else f"{gap:z.1%}"


def cells(row: dict[str, Any]) -> dict[str, str]:
    steps = row["steps"]
    figure = "throughput" if row["throughput"] else "energy_db"
    gap = _estimate("gap_closed", row["gap_closed"], "z.1%")
    if row["over_limit"] == row["runs"]:
        gap = {"gap_closed": percent(None), "gap_closed_interval": "-"}
    return {
        "runs": str(row["runs"]),
        **gap,
        **_estimate("figure", row[figure], FORMATS[figure]),
        "outage": outage_in_words(row["outage"]["iqm"], figure),
        "steps": f"{steps / 1e6:.2f}M" if steps >= 999_500 else f"{steps / 1e3:.3g}k",
        "wall_seconds": f"{row['wall_seconds']:.0f}",
        "cpu_seconds": f"{row['cpu_seconds']:.0f}",
    }


def outage_in_words(outage: float, figure: str) -> str:
    """The tasks that count energy have limits of one in a thousand and less."""
    return f"{outage:.4f}" if figure == "throughput" else f"{outage:.2e}"


def _estimate(name: str, estimate: dict[str, Any] | None, spec: str) -> dict[str, str]:
    value = "unknown"
    interval = "-"
    if estimate:
        value = format(estimate["iqm"], spec)
        if estimate["low"] is not None:
            interval = f"{estimate['low']:{spec}} to {estimate['high']:{spec}}"
    return {name: value, f"{name}_interval": interval}


def final_table(task: str, rows: Sequence[dict[str, Any]], references: Any) -> list[list[str]]:
    """One task's rows with the header first, and under them its policies that learn nothing."""
    figure = TASKS[task].figure
    columns = "runs", "gap_closed", "gap_closed_interval", "figure", "outage", "steps"
    lines = [["agent", "runs", "gap closed", "95% interval", header_of(figure), "outage", "steps"]]
    lines += [[name_of(row), *(cells(row)[name] for name in columns)] for row in rows]
    for name, score in simple_policies(task, references or {}).items():
        figures = format(score[figure], FORMATS[figure]), outage_in_words(score["outage"], figure)
        lines.append([name, "", percent(score["gap_closed"]), "", *figures, ""])
    return lines


def speed_groups(speed: dict[str, Any], with_tasks: bool) -> dict[str, list[dict[str, Any]]]:
    """The speed track's rows by heading: each family of several tasks pooled, then the tasks."""
    families = grouped(speed["overall"], lambda row: row["family"])
    pooled = {name: rows for name, rows in families.items() if any(r["tasks"] > 1 for r in rows)}
    tasks = grouped(speed["summary"], lambda row: row["task"])
    return {f"Over the {name} tasks": rows for name, rows in pooled.items()} | {
        name: rows for name, rows in tasks.items() if with_tasks or TASKS[name].family not in pooled
    }


def speed_tables(rows: Sequence[dict[str, Any]]) -> dict[str, list[list[str]]]:
    """By title, each with its header first. An interval stands on the line under its figure."""
    budgets = [point["blocks"] for point in rows[0]["at"]]
    goals = [
        ["agent", "tasks", "runs", "to 90%", "95% interval", "to 99%", "95% interval", "CPU s"]
    ]
    for row in rows:
        reached = [_reached(row[goal], budgets) for goal in ("blocks_to_90", "blocks_to_99")]
        cost = f"{row['at'][-1]['cpu_seconds']:.1f}"
        goals.append(
            [name_of(row), str(row["tasks"]), str(row["runs"]), *reached[0], *reached[1], cost]
        )
    return {
        "Gap closed (%) by budget": _by_budget(rows, "gap_closed", _percentage),
        "Regret while learning, by budget": _by_budget(rows, "regret", short),
        "Blocks to a share of the gap": goals,
    }


def short(number: float) -> str:
    """To three digits, as in 512, 2k or 1.25M."""
    rounded = float(f"{number:.3g}")
    unit, size = next(each for each in _UNITS if abs(rounded) >= each[1] or each[1] == 1)
    return f"{round(rounded / size, 2):g}{unit}"


def _percentage(share: float) -> str:
    return f"{100 * share:z.{1 if share > -0.1 else 0}f}"


def _by_budget(
    rows: Sequence[dict[str, Any]], name: str, words: Callable[[float], str]
) -> list[list[str]]:
    lines = [["agent", *(short(point["blocks"]) for point in rows[0]["at"])]]
    for row in rows:
        figures = [point[name] for point in row["at"]]
        lines.append([name_of(row), *(words(each["iqm"]) for each in figures)])
        if figures[0]["low"] is not None:
            intervals = (f"{words(each['low'])} to {words(each['high'])}" for each in figures)
            lines.append(["95% interval", *intervals])
    return lines


def _reached(goal: dict[str, Any], budgets: Sequence[int]) -> tuple[str, str]:
    def words(blocks: int | None) -> str:
        if blocks is None:
            return f">{short(budgets[-1])}"
        return f"<={short(blocks)}" if blocks <= budgets[0] else short(float(f"{blocks:.2g}"))

    ends = dict.fromkeys(map(words, goal["interval"] or ()))
    return words(goal["blocks"]), " to ".join(ends) or "-"
