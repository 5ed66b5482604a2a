"""The results as one HTML page that needs no other file."""

import base64
import io
import json
from collections import Counter
from importlib.resources import files
from typing import Any

from jinja2 import Environment, StrictUndefined

from harq_gym.plots import style
from harq_train.benchmark.cells import cells
from harq_train.benchmark.charts import task_chart
from harq_train.benchmark.summary import grouped


def report_html(results: dict[str, Any]) -> bytes:
    rows_of = grouped(results["summary"], lambda row: row["task"])
    runs_of = grouped(results["runs"], lambda run: run["task"])
    tasks = [
        {**task, "name": name, "rows": rows_of[name]}
        | {"chart": _chart(rows_of[name], runs_of[name], task)}
        for name, task in results["tasks"].items()
    ]
    machines = Counter(
        (run["hardware"], ", ".join(map(" ".join, run["versions"].items())))
        for run in results["runs"]
    )
    source = files("harq_train.benchmark").joinpath("report.html").read_text(encoding="utf-8")
    template = Environment(autoescape=True, undefined=StrictUndefined).from_string(source)
    return template.render(
        results=results, tasks=tasks, machines=machines, cells=cells, as_json=json.dumps
    ).encode()


def _chart(rows: list[Any], runs: list[Any], task: dict[str, Any]) -> str | None:
    if task["references"] is None:
        return None
    image = io.BytesIO()
    with style.styled():
        task_chart(rows, runs, task).savefig(image, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()
