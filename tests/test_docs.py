"""The manual's Python examples run, and its links lead somewhere."""

import inspect
import json
import re
import runpy
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

import harq_agents
import harq_gym
from harq_gym.link import fading
from harq_gym.solvers.table import METHODS
from harq_train import benchmark
from harq_train.benchmark.runs import grouped
from harq_train.benchmark.tasks import SEEDS, TASKS

ROOT = Path(__file__).parents[1]
PAGES = [
    ROOT / "README.md",
    ROOT / "benchmarks" / "README.md",
    *sorted((ROOT / "docs").rglob("*.md")),
]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.mark.slow_except("index.md", "benchmark.md", "real-bits.md", "snr-log.md")
@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_the_examples_run_in_order(page, short_counts, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    laws, names = dict(fading.LAWS), {"__name__": "__main__"}
    try:
        for example in examples(page):
            exec(compile(example, str(page), "exec"), names)
    finally:
        for name in fading.LAWS.keys() - laws.keys():
            del fading.LAWS[name]


def anchors(page):
    headings = re.findall(r"^#+ (.+)", page.read_text("utf-8"), re.M)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def test_links_lead_to_files_and_headings_that_exist():
    for page in PAGES:
        links = re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8"))
        for path, anchor in links:
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name} links to {path}"
            assert not anchor or anchor in anchors(target), f"{page.name} links to {path}#{anchor}"


def test_the_arguments_page_has_every_argument_of_a_link():
    page = (ROOT / "docs/reference/arguments.md").read_text("utf-8")
    names = inspect.signature(harq_gym.Link).parameters
    assert "snr_db" in names
    assert [name for name in names if not re.search(rf"`{name}[`=]", page)] == []


def test_the_support_matrix_explains_every_kind_of_solution():
    page = (ROOT / "docs/reference/support-matrix.md").read_text("utf-8")
    kinds = {str(method.kind) for method in METHODS.values() if method.kind}
    assert "planner" in kinds
    assert [kind for kind in kinds if f"\n| {kind} |" not in page] == []


def test_the_workflow_names_tests_that_exist():
    workflow = (ROOT / ".github/workflows/tests.yml").read_text("utf-8")
    named = re.findall(r"tests/\S+\.py", workflow)
    assert named and [path for path in named if not (ROOT / path).exists()] == []


@pytest.mark.slow
def test_what_is_generated_is_up_to_date():
    subprocess.run([sys.executable, ROOT / "docs" / "generate.py", "--check"], check=True)


def test_the_published_results_cover_the_benchmark():
    runs = benchmark.published()
    for cell, found in grouped(runs, lambda r: (r["task"], r["agent"], r["track"])).items():
        assert sorted(run["seed"] for run in found) == list(SEEDS), cell
    final = grouped((run for run in runs if run["track"] == "final"), lambda run: run["task"])
    assert [task for task in TASKS if len({run["agent"] for run in final[task]}) < 3] == []
    for track in ("final", "speed"):
        assert {run["agent"] for run in runs if run["track"] == track} == set(harq_agents.AGENTS)


def test_the_api_page_has_every_public_name():
    listed = re.findall(r":: (harq_[\w.]+)", (ROOT / "docs/reference/api.md").read_text("utf-8"))
    public = [
        f"{home.__name__}.{name}"
        for home in (harq_gym, harq_agents, benchmark)
        for name in home.__all__
    ]
    assert sorted(listed) == sorted(public)


@pytest.mark.slow
def test_the_tutorial_runs_and_its_agent_learns(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    cells = json.loads((ROOT / "docs" / "tutorial.ipynb").read_text(encoding="utf-8"))["cells"]
    names = {}
    for cell in cells:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
    assert names["table"].rows[1]["gap_closed"] > 0.5
    assert names["rates"].rows[-1]["throughput"] > 1.2 * names["rates"].rows[0]["throughput"]
    assert names["counted"].throughput < names["promised"].throughput - 0.3


def test_the_readme_has_no_relative_link_on_a_package_index():
    for_an_index = runpy.run_path(str(ROOT / "hatch_build.py"))["for_an_index"]
    readme = PAGES[0].read_text(encoding="utf-8")
    home = {"GITHUB_SERVER_URL": "https://x.test", "GITHUB_REPOSITORY": "a/b", "GITHUB_SHA": "c"}
    hosted = for_an_index(readme, home)
    assert "(https://x.test/a/b/blob/c/docs/guide/harq.md)" in hosted
    assert re.search(r"!\[.*\]\(https://x.test/a/b/raw/c/docs/images/", hosted)
    for text in (hosted, for_an_index(readme, {})):
        assert re.findall(r"\]\((?!https://)", text) == []


def test_the_index_of_benchmarks_names_every_script():
    index = (ROOT / "benchmarks" / "README.md").read_text("utf-8")
    scripts = [path.name for path in (ROOT / "benchmarks").glob("*.py")]
    assert [name for name in scripts if f"`{name}`" not in index] == []
