"""The manual's Python examples run, and its links lead somewhere."""

import json
import re
import runpy
import tempfile
from pathlib import Path

import pytest

from harq_gym.link import fading

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.mark.slow_except(
    "benchmark.md",
    "command-line.md",
    "environments.md",
    "real-bits.md",
    "run-folders.md",
    "snr-files.md",
)
@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_the_examples_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    laws, names = dict(fading.LAWS), {"__name__": "__main__"}
    try:
        for example in examples(page):
            exec(compile(example, str(page), "exec"), names)
    finally:
        for name in fading.LAWS.keys() - laws.keys():
            del fading.LAWS[name]


def test_links_and_pictures_exist_and_the_readme_lists_every_page():
    linked = set()
    for page in PAGES:
        for target in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
            linked.add((page, (page.parent / target).resolve()))
    assert [page.name for page in PAGES[1:] if (PAGES[0], page.resolve()) not in linked] == []


@pytest.mark.slow
def test_the_tutorial_runs_and_its_agent_learns(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    cells = json.loads((ROOT / "docs" / "tutorial.ipynb").read_text(encoding="utf-8"))["cells"]
    names = {}
    for cell in cells:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
    assert names["table"].rows[1]["gap_closed"] > 0.5
    assert names["counted"].throughput < names["promised"].throughput - 0.3


def test_the_readme_has_no_relative_link_on_a_package_index():
    for_an_index = runpy.run_path(str(ROOT / "hatch_build.py"))["for_an_index"]
    readme = PAGES[0].read_text(encoding="utf-8")
    home = {"GITHUB_SERVER_URL": "https://x.test", "GITHUB_REPOSITORY": "a/b", "GITHUB_SHA": "c"}
    hosted = for_an_index(readme, home)
    assert "(https://x.test/a/b/blob/c/docs/model.md)" in hosted
    assert re.search(r"!\[.*\]\(https://x.test/a/b/raw/c/docs/images/", hosted)
    for text in (hosted, for_an_index(readme, {})):
        assert re.findall(r"\]\((?!https://)", text) == []
