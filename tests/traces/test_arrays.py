"""Arrays, lists and Series in place of a file."""

import json
import pickle

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

from harq_gym import InputError, Link
from harq_gym.envs import ARGUMENTS, MULTI_BIT, Task
from harq_gym.interop import task_of
from harq_gym.scoring import headline
from harq_gym.traces import read_snr_series

SNRS = [8, 2, 5, 6, 4]
either = pytest.mark.parametrize("argument", ["snr_file", "snr_trace"])


@either
@pytest.mark.parametrize("kind", [list, tuple, np.array, np.float32, np.vstack, pd.Series])
def test_values_make_the_link_that_their_file_makes(tmp_path, argument, kind):
    np.savetxt(path := tmp_path / "snrs.txt", SNRS)
    link, listed = Link(**{argument: kind(SNRS)}), Link(**{argument: SNRS})
    assert link.snr_db == pytest.approx(5.453, abs=1e-3)
    assert link.fingerprint == Link(**{argument: path}).fingerprint
    assert len({link, listed, pickle.loads(pickle.dumps(link))}) == 1
    assert link != Link(**{argument: [*SNRS[:-1], 3]}, snr_db=link.snr_db)


@either
def test_a_link_keeps_a_copy_that_is_json_and_short_to_show(argument):
    values = 10 ** (np.array(SNRS) / 10)
    task = Task(Link(**{argument: values}, snr_unit="linear"))
    values[:] = 1
    described = json.loads(json.dumps(task.describe(*ARGUMENTS)))
    assert Task.from_arguments(MULTI_BIT, **described) == task
    assert task.link.replace(snr_unit="linear") == task.link
    assert task.link.snr_db == pytest.approx(5.453, abs=1e-3)
    assert f"{argument}=<5 values>" in headline(task)


def test_environments_and_their_specs_play_a_trace_in_order():
    link = {"snr_trace": np.array(SNRS), "fading": "none", "max_rounds": 2}
    env = gym.make(MULTI_BIT, **link)
    for each in (env, gym.make(env.spec), pickle.loads(pickle.dumps(env))):
        each.reset(seed=0)
        played = [each.step(each.unwrapped.encode("1p"))[4]["snr"] for _ in SNRS]
        assert 10 * np.log10(played) == pytest.approx(SNRS)
    for mode in ("vector_entry_point", "sync"):
        vector = gym.make_vec(MULTI_BIT, 2, vectorization_mode=mode, **link)
        assert task_of(vector) == env.unwrapped.task


@pytest.mark.parametrize(
    "values",
    [[8, None, 2], [8, np.nan, 2], np.ma.masked_equal([8, 99, 2], 99), [8, 2**31 - 1, 2]],
)
def test_missing_values_are_skipped_aloud(values):
    with pytest.warns(UserWarning, match="snr_trace: skipped 1 of 3 values as missing, at index 1"):
        link = Link(snr_trace=values)
    assert link == Link(snr_trace=[8, 2])


def test_the_name_of_a_series_counts_as_a_header_does():
    link = Link(snr_file=pd.Series([5, 15], name="sinrLinear"))
    assert (link.snr_db, link.snr_unit) == (pytest.approx(10), "linear")
    with pytest.raises(InputError, match="'cqi' is not an SNR"):
        Link(snr_file=pd.Series([5, 15], name="cqi"))


def test_a_real_series_brings_its_gaps_but_not_its_times():
    times = pd.date_range("2030-01-01", periods=3, freq="s", tz="CET")
    for dtype in ("Float64", "Int64", object):
        with pytest.warns(UserWarning, match="skipped 1 of 3"):
            link = Link(snr_trace=pd.Series([8, pd.NA, 2], times[::-1], dtype))
        assert link == Link(snr_trace=[8, 2])
    with pytest.raises(InputError, match="pass its column of SNRs"):
        Link(snr_file=pd.DataFrame({"snr_linear": SNRS}))


@either
@pytest.mark.parametrize(
    ("values", "more", "message"),
    [
        ([], {}, "no values"),
        ([np.nan], {}, "all 1 values are missing"),
        ([1, np.inf], {}, "inf at index 1"),
        (np.ones((3, 2)), {}, r"shape \(3, 2\)"),
        ([[1, 2], [3]], {}, "must be a path, or an array"),
        ({"snr": [1]}, {}, "must be a path, or an array"),
        (3.0, {}, "must be a path, or an array"),
        (["a.csv", "b.csv"], {}, "real numbers"),
        ([True, False], {}, "real numbers"),
        ([1j, 2], {}, "real numbers"),
        (np.arange(3).astype("m8[s]"), {}, "real numbers"),
        (SNRS, {"snr_column": 0}, "leave out snr_column"),
    ],
)
def test_what_is_no_series_of_snrs_is_refused(argument, values, more, message):
    with pytest.raises(InputError, match=f"^{argument}.*{message}"):
        Link(**{argument: values}, **more)


@either
@pytest.mark.parametrize("values", [[0, 0, 33, 0, 34, 0, 0, 32], [10, 12, 11, 99, 13], [0] * 20])
def test_an_array_is_taken_as_given_where_its_text_is_refused(tmp_path, argument, values):
    np.save(tmp_path / "snrs.npy", values)
    np.savetxt(tmp_path / "snrs.txt", values)
    for given in (values, tmp_path / "snrs.npy"):
        assert read_snr_series(given, argument=argument).tolist() == values
    with pytest.raises(InputError, match="as an array, which is taken as given"):
        read_snr_series(tmp_path / "snrs.txt", argument=argument)
