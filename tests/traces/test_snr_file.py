import io
import re
import warnings
import zipfile

import numpy as np
import pytest

from harq_gym.traces import read_snr_file, reading
from harq_gym.traces import text as text_files

CLEAN = ([-3.5, 7.0, 12.0], [1, 1, 2])
CELLS = ["12", "-3.5", "-", "12", "", "7"]


def drive_test(name="SNR", delimiter=",", cells=CELLS):
    names = ["Time", "Straße", "NRxSNR", "SINR", name, *(f"KPI{i}" for i in range(21))]
    rows = [["12:00:01", "Köln", "1", "2", cell, *["-"] * 21] for cell in cells]
    return "".join(delimiter.join(row) + "\n" for row in [names, *rows])


def saved(save, *arrays, **named):
    buffer = io.BytesIO()
    save(buffer, *arrays, **named)
    return buffer.getvalue()


def workbook():
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("xl/workbook.xml", "<workbook/>")
    return buffer.getvalue()


@pytest.fixture
def read(tmp_path):
    def read(content, column=None):
        path = tmp_path / "snrs"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            snrs = read_snr_file(path, column)
        skipped = sum(int(re.search(r"skipped (\d+)", str(item.message))[1]) for item in caught)
        return snrs.values_db.tolist(), snrs.counts.tolist(), skipped

    return read


def test_missing_values_are_counted_aloud(tmp_path):
    path = tmp_path / "drive.csv"
    path.write_text(drive_test(), encoding="utf-8")
    with pytest.warns(UserWarning, match="snr_file=.*skipped 2 of 6 values"):
        snrs = read_snr_file(str(path))
    assert (snrs.values_db.dtype, snrs.counts.dtype) == (np.float64, np.int64)


@pytest.mark.parametrize("name", ["SNR", "snr", "SNR (dB)", "SNR[dB]", "snr_db", ' "SNR" '])
@pytest.mark.parametrize("delimiter", ",;\t")
def test_snr_column_is_found_among_its_neighbours(read, name, delimiter):
    assert read(drive_test(name, delimiter)) == (*CLEAN, 2)


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp1250"]
)
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_encodings_and_line_ends_change_nothing(read, encoding, newline):
    assert read(drive_test().replace("\n", newline).encode(encoding)) == (*CLEAN, 2)


@pytest.mark.parametrize(
    "text",
    [
        drive_test(delimiter=";").replace(".", ","),
        drive_test().replace("-3.5", '"-3,5"'),
        drive_test().replace("-", "\u2212"),
        drive_test().replace(",", " , "),
        drive_test().replace("Köln", '"Köln,\nRing"'),
        drive_test('"SNR\n(dB)"'),
        drive_test().replace("\n", ",\n"),
        drive_test().replace("-\n", "-,\n"),
        drive_test().replace("KPI20", "KPI20,"),
        drive_test().replace("\n", "\n\n"),
        drive_test().replace("\n", "\n" + "," * 25 + "\n"),
        drive_test().replace("\n", "\n  \n"),
        drive_test().replace(",-" * 21, "", 2),
        drive_test().rstrip(),
        "sep=|\n" + drive_test(delimiter="|"),
        "Drive test, 3 May\n\n" + drive_test(),
        "SNR\nRoute,7\n" + drive_test(),
        drive_test(cells=["12", "-3.5", "N/A", "+12.0", "NaN", "7e0"]),
    ],
    ids=lambda _: "",
)
def test_untidy_tables_give_the_clean_result(read, text):
    assert read(text) == (*CLEAN, 2)


@pytest.mark.parametrize(
    "text",
    [
        "12\n-3.5\n12\n7",
        "\n 12 \n\n-3.5\n12\n7\n\n",
        "12,\n-3.5,\n12,\n7,\n",
        "12;\n-3,5;\n12;\n7;\n",
        "12\n-3,5\n12\n7\n",
        '"12,0"\n"-3,5"\n"12,0"\n"7,0"\n',
        "SNR\n12,0\n-3,5\n12,0\n7,0\n",
        "SNR, dB\n12,0\n-3,5\n12,0\n7,0\n",
        "sep=;\n12,0\n-3,5\n12,0\n7,0\n",
        "2024 drive test\nlevel\n12\n-3.5\n12\n7\n",
    ],
)
def test_single_columns_give_the_clean_result(read, text):
    assert read(text) == (*CLEAN, 0)


def test_the_first_sign_that_is_not_ascii_may_come_late(read):
    assert read("SNR\n" + "12.5\n" * 20_000 + "\u22123\n") == ([-3, 12.5], [1, 20_000], 0)


def test_missing_mark_on_the_first_line_is_not_a_header(read):
    assert read('NA\n5\n""\n') == ([5.0], [1], 1)


def test_snr_column_settles_which_column_is_read(read):
    assert read(drive_test(), "sinr") == ([2.0], [6], 0)
    assert read("SNR,snr\n1,2\n", "snr") == ([2.0], [1], 0)


@pytest.mark.parametrize("save", [np.save, np.savez, np.savez_compressed])
@pytest.mark.parametrize("shape", [(5,), (5, 1)])
def test_arrays_are_read_with_nan_as_missing(read, save, shape):
    array = np.array([12, -3.5, np.nan, 12, 7], dtype=np.float32).reshape(shape)
    assert read(saved(save, array)) == (*CLEAN, 1)


def test_long_files_keep_every_row_and_line_number(read, monkeypatch):
    monkeypatch.setattr(text_files, "_CELLS_AT_ONCE", 50)
    text = "note,SNR\n" + "a,1\n\n" * 40 + '"b\nc",2\n' * 40 + "é,\u2013\n"
    assert read(text.encode("cp1252")) == ([1.0, 2.0], [40, 40], 1)
    with pytest.raises(ValueError, match="'low' on line 163"):
        read(text + "d,low\n")


@pytest.mark.parametrize(
    ("content", "column", "message"),
    [
        ("t,SNR,SNR (dB)\n0,1,2\n", None, r"each be the SNR.*\['t', 'SNR', 'SNR \(dB\)'\]"),
        ("SNR,SNR\n1,2\n", "SNR", "rename one"),
        ("Title\nt;SINR;NRxSNR\n0;1,5;2\n", None, r"snr_column.*\['t', 'SINR', 'NRxSNR'\]"),
        ("t,SNR\n0,1\n", "RSRP", r"snr_column='RSRP'.*\['t', 'SNR'\]"),
        ("t,level\n0,12\n1,13\n", None, r"snr_column.*\['t', 'level'\]"),
        ("12,5\n3,0\n", None, "two columns or one number with a decimal comma"),
        ("0,12\n1,13\n2\n", None, "two columns or one number"),
        ("5,12\n3,\n4,13\n", None, "two columns or one number"),
        ("0.1,12\n0.2,13\n", None, "add a header row"),
        ("1.5\n2\n1,234\n", None, "'1,234' on line 3 mixes decimal commas"),
        ("Title\n\nt,SNR\n0,1\n\n1,low\n", None, "'low' on line 6 is neither"),
        ("1O.5\n3\n", None, "'1O.5' on line 1"),
        ("#DIV/0!\n3\n", None, "'#DIV/0!' on line 1"),
        ("about 12.5\n3\n", None, "'about 12.5' on line 1"),
        ("1\nSNR\n3\n", None, "line 1 is a row above the header"),
        ("t,SNR\n0,1\nt,SNR\n1,2\n", None, "keep one header"),
        ("t,SNR\n0,12,5\n1,3,5\n", None, "shorter or longer than the header"),
        ("t,SNR,note\n0,12,5,\n1,3,\n", None, "line 2 does not have 3 cells"),
        ('SNR,note\n1,"open\n2,x\n3,y\n', None, "a quote may be unmatched"),
        ("t,SNR\n0,1\n1,-999\n", None, "-999 on line 3 is outside -100 to 100 dB"),
        ("-inf\n3\n", None, "-inf on line 1 is outside"),
        ("", None, "no values"),
        ("t,SNR\n", None, "no values"),
        ("SNR\n-\n-\n", None, "all 2 values are missing"),
        ("1\n", 2.5, "snr_column=2.5 is not a name"),
        (workbook(), None, "save the SNRs as CSV"),
        (b"\x1f\x8b\x08\x00\x01\x02\xff", None, "damaged"),
        (saved(np.save, [1.0, np.inf]), None, "inf at index 1"),
        (saved(np.save, np.array([1, None])), None, "Python objects"),
        (saved(np.save, np.ones((3, 2))), None, r"shape \(3, 2\)"),
        (saved(np.save, np.ones(9))[:-8], None, "cut short"),
        (saved(np.save, np.ones(9)), "SNR", "no column matches"),
        (saved(np.savez, np.ones(9))[:-30], None, "cut short"),
        (saved(np.savez, a=[1], b=[2]), None, r"columns are \['a', 'b'\]"),
    ],
    ids=lambda _: "",  # a zip holds the time, and parallel workers must agree on the ids
)
def test_refusals_name_argument_and_cause_in_one_line(read, content, column, message):
    with pytest.raises(ValueError, match=message) as refusal:
        read(content, column)
    assert str(refusal.value).startswith(("snr_file=", "snr_column="))
    assert "\n" not in str(refusal.value)


def test_paths_that_are_not_files_are_refused(tmp_path):
    with pytest.raises(ValueError, match=r"snr_file=.*absent\.csv.*check the path"):
        read_snr_file(tmp_path / "absent.csv")
    with pytest.raises(ValueError, match="is a directory"):
        read_snr_file(tmp_path)


def test_oversized_files_are_refused_before_parsing(read, monkeypatch):
    monkeypatch.setattr(reading, "MAX_BYTES", 4)
    with pytest.raises(ValueError, match="over the limit"):
        read(b"\0" * 5)


@pytest.mark.parametrize("content", ["1\n" * 4, saved(np.savez, np.ones(4))], ids=["text", "npz"])
def test_too_many_rows_are_refused(read, monkeypatch, content):
    monkeypatch.setattr(reading, "MAX_ROWS", 3)
    with pytest.raises(ValueError, match="limit of 3 rows"):
        read(content)
