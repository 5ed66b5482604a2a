"""Logs that are read right and still mislead, and rows that must not go in silence."""

import io
import re
import warnings

import numpy as np
import pyarrow as pa
import pytest
from pyarrow import parquet
from scipy.io import savemat

from harq_gym import InputError, Link
from harq_gym.traces import decoding


@pytest.fixture
def warning(tmp_path):
    def warning(content, argument="snr_trace"):
        path = tmp_path / "log"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            Link(**{argument: path})
        return "".join(str(item.message).partition("': ")[2] for item in caught)

    return warning


def log(name, cells, delimiter=","):
    rows = [(name, "SINR"), *((cell, 10 + row % 3) for row, cell in enumerate(cells))]
    return "".join(f"{cell}{delimiter}{snr}\n" for cell, snr in rows)


@pytest.mark.parametrize("name", ["rnti", "C-RNTI", "IMSI", "ueId", "user_id", "CellID", "pci"])
@pytest.mark.parametrize("delimiter", ",;\t ")
@pytest.mark.parametrize("argument", ["snr_file", "snr_trace"])
def test_several_users_or_cells_are_named(warning, name, delimiter, argument):
    said = warning(log(name, [70, 71, 70, 71], delimiter), argument)
    assert f"the column {name!r} holds 70, 71" in said and "as an array" in said
    assert warning(log(name, [70, 70, "NA", 70], delimiter), argument) == ""


def test_a_second_user_is_found_far_down_a_ragged_log_but_not_without_an_snr(warning, monkeypatch):
    monkeypatch.setattr(decoding, "_HEAD_CHARS", 50)
    monkeypatch.setattr(decoding, "_CHUNK_CHARS", 50)
    text = "SNR,ue,note\n" + "5,a,x\n6,a\n" * 40
    assert "holds a, b" in warning(text + "7,b\n")
    assert "holds" not in warning(text + "-,b\n")
    assert warning(log("num_ue", [1, 2, 3])) == ""


@pytest.mark.parametrize(
    "save",
    [
        lambda file, columns: np.savez(file, **columns),
        lambda file, columns: savemat(file, {"log": columns}),
        lambda file, columns: parquet.write_table(pa.table(columns), file),
    ],
    ids=["npz", "mat", "parquet"],
)
def test_binary_logs_get_the_same_warnings(warning, save):
    save(file := io.BytesIO(), {"time": [3, 2, 1], "rnti": [1, 2, 1], "snr": [5.0, 6, 7]})
    assert re.search("'rnti' holds 1.*time runs backwards", warning(file.getvalue()))


CLOCKS = {
    "seconds": lambda t: t / 10,
    "decimal commas": lambda t: f'"{t / 10}"'.replace(".", ","),
    "nanoseconds": lambda t: (1_900_000_000 + t) * 10**9,
    "ISO, into a new year": lambda t: f"{np.datetime64('2029-12-31T23:59:55') + t}Z",
    "with a space": lambda t: str(np.datetime64("2030-01-01T10:00:00.000") + t).replace("T", " "),
    "with points": lambda t: f"2030.01.01_10.{t // 60:02}.{t % 60:02}",
    "day first": lambda t: f"01/02/2030 10:{t // 60:02}:{t % 60:02}",
    "day first, with points": lambda t: f"31.01.30 10:{t // 60:02}:{t % 60:02}",
    "over midnight": lambda t: str(np.datetime64("2030-01-01T23:59:55") + t)[11:],
    "days": lambda t: np.datetime64("2030-01-25") + t,
}


@pytest.mark.parametrize("clock", CLOCKS)
def test_a_trace_is_held_to_its_times_and_a_law_is_not(warning, clock):
    even, uneven = range(20), [*range(10), *range(10, 110, 10)]
    forward, backward, ragged = (
        log("Timestamp", map(CLOCKS[clock], times)) for times in (even, even[::-1], uneven)
    )
    assert warning(forward) == warning(backward, "snr_file") == warning(ragged, "snr_file") == ""
    assert "time runs backwards in the column 'Timestamp' on lines 3, 4" in warning(backward)
    assert "uneven, up to 10 times the short ones on lines 13, 14" in warning(ragged)


def test_one_jump_counts_but_jitter_and_a_coarse_clock_do_not(warning):
    assert re.search("backwards.* on line 5,", warning(log("t", [0, 1, 2, 0, 1, 2])))
    assert re.search("uneven.* on line 42,", warning(log("time_s", [*range(40), 600, 601])))
    assert warning(log("t", [0, 1.2, 1.9, 3.1, 5, 6, 7.1])) == ""
    assert warning(log("t", [(row + 9) // 10 for row in range(45)])) == ""
    assert "no time can be read from the column 't' on line 4" in warning(log("t", [1, 2, "1 200"]))


@pytest.mark.parametrize("value", [0, 12.5])
def test_a_constant_column_is_named(warning, value):
    text = "time,sinr\n" + "".join(f"{t},{value}\n" for t in range(20))
    for argument in ("snr_file", "snr_trace"):
        assert f"every value is the same, {value} dB" in warning(text, argument)


@pytest.mark.parametrize("rows", [1, 3, 30])
@pytest.mark.parametrize(
    ("banner", "row"),
    [
        ("---Signal---|---DL---\npci rsrp | mcs snr\n", "3 -80 | 20 {}\n"),
        ("ue snr\n", "a1 {}\n"),
        ("Drive test\ndir,SINR\n", "DL,{}\n"),
    ],
)
def test_a_repeated_banner_is_refused_by_name(series, banner, row, rows):
    text = banner + row.format(5) * rows + banner + row.format(15) * rows
    line = banner.count("\n") + rows + 1
    with pytest.raises(InputError, match=f"line {line} is a repeated banner.*as an array"):
        series(text)


@pytest.mark.parametrize(
    ("text", "column", "lines"),
    [
        ("3 | 5\n3 | 6\npci | snr\n3 | 15\n3 | 16\n", None, "line 1, .* line 2$"),
        ("0,5\n1,6\nt,SNR\n2,15\n3,16\n", None, "line 1, .* line 2$"),
        ("t,x,level\n0,1,5\nt,SNR\n2,15\n3,16\n", None, "line 2$"),
        ("up;5\ndir;SNR\nDL;15\nDL;16\n", None, "line 1$"),
        ("a,off,5\nb,1,15\nc,2,16\n", 2, "line 1$"),
    ],
)
def test_rows_above_the_header_are_named(series, text, column, lines):
    snrs, said = series(text, column)
    assert snrs == [15, 16] and re.search(f"^skipped .* on {lines}", said), said


def test_two_stray_quotes_hide_no_rows(series):
    with pytest.raises(InputError, match="line 3 has an unmatched quote"):
        series('SNR,site\n1,roof\n2,"\n3,"\n4,yard\n')


@pytest.mark.parametrize(
    "text",
    [
        '{"device":"a","rx":[{"rssi":-71,"snr":9.5}]}\n' * 3,
        '{"t": 1, "snr": 9.5, "x": 2}\n' * 3,
        '[\n  {\n    "snr": 9.5\n  },\n  {\n    "snr": 7.5\n  }\n]\n',
        '{"snr": [9.5, 7.5, 8, 3, 4, 5, 6, 7, 8, 9]}',
        "[9.5, 7.5, 8, 3]",
    ],
)
def test_json_is_called_json_and_sent_to_an_array(series, text):
    with pytest.raises(InputError, match=r"it is JSON.*as an array"):
        series(text)
