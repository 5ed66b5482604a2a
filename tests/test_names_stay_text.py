"""Wherever a user's name for a policy is written, it stays one piece of text."""

import csv
import io

import pytest

import harq_gym
from harq_train.cli import terminal

NAMES = ["a\r=1+1", "two\nlines", "\x1b[2Jred\x9b31m", "\u202eback\u2028", '"<b>$x$</b>",']


def is_plain(text):
    return text.replace("\n", "").isprintable()


@pytest.fixture(scope="module")
def table():
    link = harq_gym.Link(max_rounds=2)
    return harq_gym.compare(dict.fromkeys(NAMES, harq_gym.conventional_policy(link)), link)


def test_a_csv_reader_gets_each_name_back_in_a_row_of_its_own(table, tmp_path):
    table.to_csv(tmp_path / "table.csv")
    with (tmp_path / "table.csv").open(encoding="utf-8", newline="") as file:
        names = [row["policy"] for row in csv.DictReader(file)]
    assert names == [row["policy"] for row in table.rows]


def test_a_printed_table_has_no_codes_and_a_line_for_each_name(table):
    assert is_plain(str(table))
    lines = [line for line in str(table).split("\n") if "2.995" in line]
    assert len(lines) == len(NAMES) + sum(line.startswith(("conv", "unique")) for line in lines)
    assert len({line.index("2.995") for line in lines}) == 1
    assert any(line.startswith("two?lines ") for line in lines)


def test_a_notebook_gets_no_markup_from_a_name(table):
    page = table._repr_html_()
    assert is_plain(page)
    assert "&lt;b&gt;$x$" in page and "mathjax_ignore" in page


def test_the_command_line_prints_no_codes_in_a_header_or_in_csv(table, capsys):
    terminal.Answer({}, [terminal.table(NAMES, [NAMES])]).print(as_json=False)
    assert is_plain(capsys.readouterr().out)
    terminal.Answer({}, [], raw=table.to_csv()).print(as_json=False)
    printed = capsys.readouterr().out
    assert is_plain(printed)
    assert len(list(csv.DictReader(io.StringIO(printed)))) == len(table.rows)
