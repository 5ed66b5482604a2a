"""Every public name says what it takes and gives, and its example runs."""

import doctest
import inspect
import re

import gymnasium as gym
import pytest

import harq_agents
import harq_gym
from harq_gym.link import fading

PUBLIC = {name: getattr(home, name) for home in (harq_gym, harq_agents) for name in home.__all__}
RESULTS = {"Agent", "InputError", "Score", "Solution"}  # users get them, and do not make them
CALLED = [name for name, each in PUBLIC.items() if callable(each) and name not in RESULTS]


@pytest.mark.parametrize("name", CALLED)
def test_the_docstring_has_each_argument_the_result_and_an_example(name):
    text, signature = inspect.getdoc(PUBLIC[name]), inspect.signature(PUBLIC[name])
    arguments = text.partition("Args:\n")[2].partition("\n\n")[0]
    if not inspect.isabstract(PUBLIC[name]):  # a subclass chooses its own arguments
        assert re.findall(r"^    \**(\w+):", arguments, re.M) == list(signature.parameters)
    if inspect.isfunction(PUBLIC[name]):
        assert ("Returns:" in text) == (signature.return_annotation is not None)
    assert ">>> " in text


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLED)
def test_the_example_prints_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"gym": gym, "harq_gym": harq_gym, "harq_agents": harq_agents}
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, None)
    laws = set(fading.LAWS)
    result = doctest.DocTestRunner(verbose=False).run(example)
    for added in fading.LAWS.keys() - laws:
        del fading.LAWS[added]
    assert result.attempted and not result.failed
