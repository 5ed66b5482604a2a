"""A changed link is the one that its remaining arguments would make anew."""

import warnings
from pathlib import Path

import pytest

from harq_gym import InputError, Link

OLD = {"snr_column": "a", "snr_unit": "linear"}
FILE, TRACE = {"snr_file": "old.csv", **OLD}, {"snr_trace": "old.csv", "trace_hold": 5, **OLD}
NEW_FILE, NEW_TRACE = {"snr_file": "new.csv"}, {"snr_trace": "new.csv"}
NAKAGAMI, CODED = {"fading": "nakagami", "fading_shape": 2}, {"code": "ldpc", "blocklength": 48}
OLD_MEAN = {"snr_db": 10.0}


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("old.csv").write_text("a,b\n5,1\n15,3\n")
    Path("new.csv").write_text("2\n4\n5\n6\n8\n")


@pytest.mark.parametrize(
    ("stored", "changes", "kept", "named"),
    [
        ({}, NEW_FILE, {}, ""),
        ({"snr_db": 12}, NEW_FILE, {}, "snr_db"),
        ({"snr_db": 12}, {"snr_trace": [2, 4]}, {}, "snr_db"),
        ({"snr_db": 12}, NEW_FILE | {"snr_db": 12}, {}, ""),
        (FILE, NEW_FILE, {}, "snr_column snr_unit"),
        (FILE | {"snr_db": 20}, NEW_FILE, {}, "snr_column snr_db snr_unit"),
        (FILE | {"snr_db": 20}, FILE, {"snr_db": 20}, ""),
        (FILE, {"snr_file": Path("old.csv")}, OLD, ""),
        (FILE, {"snr_unit": "db"}, FILE, ""),
        (FILE, {"snr_column": "b"}, {"snr_file": "old.csv"}, "snr_unit"),
        (FILE, {"snr_db": 3}, FILE, ""),
        (FILE, NEW_TRACE, {}, "snr_column snr_file snr_unit"),
        (FILE, NAKAGAMI, OLD_MEAN, "snr_column snr_file snr_unit"),
        (FILE, {"fading": "rayleigh"}, OLD_MEAN, "snr_column snr_file snr_unit"),
        (FILE, {"snr_file": None}, OLD_MEAN, ""),
        (FILE, {"snr_spread_db": 2}, FILE, ""),
        (TRACE, NEW_TRACE, {}, "snr_column snr_unit trace_hold"),
        (TRACE | NAKAGAMI, NEW_TRACE | {"trace_hold": 5}, NAKAGAMI, "snr_column snr_unit"),
        (TRACE | NAKAGAMI, NEW_FILE, {},
         "fading fading_shape snr_column snr_trace snr_unit trace_hold"),
        (TRACE, {"snr_spread_db": 2}, OLD_MEAN, "snr_column snr_trace snr_unit trace_hold"),
        (TRACE, NAKAGAMI, TRACE, ""),
        (TRACE, {"snr_spread_db": 0}, TRACE, ""),
        ({"snr_spread_db": 5}, NEW_FILE, {}, "snr_spread_db"),
        ({"snr_spread_db": 5}, NEW_TRACE, {}, "snr_spread_db"),
        ({"snr_spread_db": 5}, {"snr_db": 3}, {"snr_spread_db": 5}, ""),
        ({"correlation": 0.5}, NEW_FILE, {}, "correlation"),
        ({"correlation": 0.5}, NAKAGAMI, {}, "correlation"),
        ({"correlation": 0.5}, NEW_TRACE, {"correlation": 0.5}, ""),
        (NAKAGAMI, {"fading": "nakagami"}, NAKAGAMI, ""),
        (NAKAGAMI, {"fading": "none"}, {}, "fading_shape"),
        (CODED, {"code": None}, {}, ""),
        (CODED, {"code": "ldpc"}, CODED, ""),
        (CODED, {"decoding_spread": 0.5}, {}, "blocklength code"),
        ({"decoding_spread": 0.5}, {"code": "ldpc"}, {}, "decoding_spread"),
    ],
)  # fmt: skip
def test_what_depended_on_a_changed_argument_goes_aloud(stored, changes, kept, named):
    rules = {"modulation": "qpsk", "rate": 1, "max_rounds": 2}
    link = Link(**rules, **stored)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        changed = link.replace(**changes)
    anew = Link(**rules, **kept | changes)
    assert changed == anew
    assert changed.ergodic_capacity == anew.ergodic_capacity
    lists = [str(each.message).partition(": ")[2].split(", ") for each in caught]
    assert [item.partition("=")[0] for items in lists for item in items] == named.split()


def test_the_shape_of_one_law_is_not_given_to_another():
    with pytest.raises(InputError, match="K-factor"):
        Link(**NAKAGAMI).replace(fading="rician")


def test_a_file_is_read_again_only_when_it_is_named_and_then_its_mean_follows():
    link = Link(**NEW_TRACE)
    Path("new.csv").write_text("20\n")
    assert link.replace(fading="none").identity == link.identity | {"fading": "none"}
    assert link.replace(**NEW_TRACE).snr_db == 20
