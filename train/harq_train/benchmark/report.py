"""The results as one HTML page that needs no other file."""

import base64
import io
import json
from collections import Counter
from collections.abc import Callable
from importlib.resources import files
from typing import Any

from jinja2 import Environment, StrictUndefined
from matplotlib.figure import Figure

from harq_gym.plots import style
from harq_gym.scoring import header_of
from harq_train.benchmark.cells import cells, name_of, notes, speed_groups, speed_tables
from harq_train.benchmark.charts import task_chart
from harq_train.benchmark.runs import grouped
from harq_train.benchmark.speed_charts import speed_chart
from harq_train.benchmark.standings import standings_chart


def report_html(results: dict[str, Any], among_published: dict[str, Any] | None = None) -> bytes:
    """`among_published` is the folder's `standings`."""
    among_published = among_published or results
    rows_of = grouped(results["summary"], lambda row: row["task"])
    runs_of = grouped(results["runs"], lambda run: run["task"])
    tasks = [
        {**task, "name": name, "rows": rows_of[name]}
        | {"chart": task["references"] and _drawn(task_chart, rows_of[name], runs_of[name], task)}
        for name, task in results["tasks"].items()
        if name in rows_of
    ]
    machines = Counter(
        (run["hardware"], ", ".join(map(" ".join, run["versions"].items())))
        for run in (*results["runs"], *results["speed"]["runs"])
    )
    source = files("harq_train.benchmark").joinpath("report.html").read_text(encoding="utf-8")
    template = Environment(autoescape=True, undefined=StrictUndefined).from_string(source)
    parts = {"tasks": tasks, "speed": _speed_sections(among_published), "machines": machines}
    parts["standings"] = results["runs"] and _drawn(standings_chart, among_published)
    helpers = {"cells": cells, "name_of": name_of, "notes": notes, "as_json": json.dumps}
    helpers["header_of"] = header_of
    return template.render(results=results, **parts, **helpers).encode()


def pictures(among_published: dict[str, Any]) -> dict[str, bytes]:
    """Return the PNGs that compare a folder's runs with the published ones, by their file names."""
    drawn = {}
    if among_published["runs"]:
        drawn["comparison.png"] = _image("png", standings_chart, among_published)
    for name, rows in speed_groups(among_published["speed"], with_tasks=False).items():
        subject = rows[0].get("task") or rows[0]["family"].replace(" ", "-")
        agents = [row["agent"] for row in rows]
        drawn[f"speed-{subject}.png"] = _image("png", speed_chart, rows, agents, None, name)
    return drawn


def _speed_sections(results: dict[str, Any]) -> list[dict[str, Any]]:
    agents = list(dict.fromkeys(run["agent"] for run in results["speed"]["runs"]))
    sections = []
    for name, rows in speed_groups(results["speed"], with_tasks=True).items():
        task = results["tasks"].get(name)
        gap = None
        # Elsewhere regret counts from an optimum that sees more than the references' does.
        if task and task["feedback"] == "multi-bit" and task["figure"] == "throughput":
            gap = task["references"]["best"] - task["references"]["conventional"]
        chart = _drawn(speed_chart, rows, agents, gap)
        section = {"name": name, "task": task, "rows": rows, "chart": chart}
        sections.append(section | {"tables": speed_tables(rows)})
    return sections


def _drawn(chart: Callable[..., Figure], *arguments: Any) -> str:
    image = _image("svg", chart, *arguments)
    return "data:image/svg+xml;base64," + base64.b64encode(image).decode()


def _image(kind: str, chart: Callable[..., Figure], *arguments: Any) -> bytes:
    image = io.BytesIO()
    with style.styled():
        chart(*arguments).savefig(image, format=kind, metadata={"Date": None})
    return image.getvalue()
