"""Rewrite the parts of the README and the manual that come from the code or from the results.

python docs/generate.py             # every text between <!-- generated: NAME --> and <!-- end -->
python docs/generate.py --add DIR   # first take in the runs of `harq-gym benchmark --out DIR`
python docs/generate.py --draw      # also redraw the pictures that come from stored results
python docs/generate.py --check     # change nothing, and fail if any text is stale
"""

import argparse
import inspect
import re
import sys
from pathlib import Path

import comparisons
import deadline_results
import gymnasium as gym
import result_tables
from gymnasium.envs.registration import load_env_creator

from harq_gym.plots import style
from harq_train.benchmark.published_results import Published
from harq_train.benchmark.speed_charts import speed_chart
from harq_train.benchmark.store import Store
from harq_train.benchmark.summary import summarise

DOCS = Path(__file__).parent
_GENERATED = re.compile(r"(<!-- generated: (.+?) -->\n).*?(<!-- end -->)", re.S)
_ONLY_REFERS = re.compile(r".+\n\nThose of `[\w-]+`\.\n")  # a section that says nothing new


def environment_page(entry_point: str) -> str:
    """An environment's docstring as a section. Its arguments have a page of their own."""
    docstring = inspect.getdoc(load_env_creator(entry_point)) or ""
    sections = docstring.partition("\n## Arguments")[0].split("\n## ")
    return "\n### ".join(part for part in sections if not _ONLY_REFERS.fullmatch(part))


def texts(results: result_tables.Results) -> dict[str, str]:
    environments = {
        name: environment_page(spec.entry_point)
        for name, spec in gym.registry.items()
        if isinstance(spec.entry_point, str) and spec.entry_point.startswith("harq_gym.")
    }
    of_results = result_tables.by_name(results) | deadline_results.by_name(results)
    return environments | of_results | comparisons.by_name()


def draw(results: result_tables.Results) -> None:
    rows = result_tables.speed_rows(results, "multi-bit")
    with style.styled():
        figure = speed_chart(rows, [row["agent"] for row in rows], gap=None)
        style.save(figure, DOCS / "images" / "learning-speed.png")
    comparisons.draw(DOCS / "images")
    deadline_results.draw(DOCS / "images")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    either = parser.add_mutually_exclusive_group()
    either.add_argument("--add", type=Path, metavar="DIR")
    either.add_argument("--draw", action="store_true")
    either.add_argument("--check", action="store_true")
    args = parser.parse_args()

    published = Published()
    if args.add:
        store = Store(args.add)
        if not (runs := [*store.runs(), *store.speed_runs()]):
            sys.exit(f"{store.root} holds no finished runs")
        published.take_in(runs)
    results = summarise(published)
    if args.add or args.draw:
        draw(results)
    fresh = texts(results)
    for page in (DOCS.parent / "README.md", *DOCS.rglob("*.md")):
        old = page.read_text("utf-8")
        new = _GENERATED.sub(lambda part: f"{part[1]}{fresh[part[2]].strip()}\n{part[3]}", old)
        if new != old and args.check:
            sys.exit(f"{page} is stale: run python docs/generate.py")
        if new != old:
            page.write_text(new, "utf-8", newline="\n")


if __name__ == "__main__":
    main()
