"""The manual's Python examples run, and its links lead somewhere."""

import re
from pathlib import Path

import pytest

from harq_gym.link import fading

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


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
