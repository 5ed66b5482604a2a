"""Tables whose rows all have fewer cells than the header has names."""

import pytest

from harq_gym import InputError

SHORT = "t,node,SINR(dB),min_sinr,rsrp\n1,7,9.5,8.1\n2,7,14.5,11.0\n3,7,6.0,4.2\n"
SNRS = [9.5, 14.5, 6]
LACKS_AN_EARLIER_CELL = "time,beam,snr,rsrp\n1,9.5,-90\n2,14.5,-91\n3,6.0,-92\n"


@pytest.mark.parametrize("column", [None, "SINR(dB)", 2])
@pytest.mark.parametrize("delimiter", ",;\t|")
def test_rows_without_the_last_cell_are_read_and_the_warning_says_so(series, delimiter, column):
    snrs, warning = series(SHORT.replace(",", delimiter), column)
    assert snrs == SNRS
    assert "names 5 columns" in warning
    assert "only 4 cells, so they are taken to lack the last, 'rsrp'" in warning


@pytest.mark.parametrize(
    "text",
    [
        SHORT.replace("rsrp", "rsrp,note"),
        SHORT.replace("SINR(dB)", "snr"),
        SHORT.replace(",", ", ").replace("(dB)", " (dB)"),
        SHORT.replace(",7,", ",7.0,"),
        SHORT.replace("\n", ",\n"),
        "Route 4\n" + SHORT,
        "sinr,time,rsrp\n9.5,1\n14.5,2\n6,3\n",
        "time,sinr,note\n0.1,9.5\n0.2,14.5\n0.3,6\n",
        "rsrp,sinr,note\n-90,9.5\n-95,14.5\n-91,6\n",
        "place,sinr,note\nhall,9.5\nyard,14.5\nroof,6\n",
    ],
)
def test_they_are_read_where_no_cell_further_left_could_be_the_snr(series, text):
    snrs, warning = series(text)
    assert snrs == SNRS
    assert "taken to lack the last" in warning


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (LACKS_AN_EARLIER_CELL, "unclear which cell is 'snr'"),
        (LACKS_AN_EARLIER_CELL.replace("snr", "sinr"), "unclear which cell is 'sinr'"),
        (LACKS_AN_EARLIER_CELL.replace("time,beam", ",time"), "unclear which cell is 'snr'"),
        (LACKS_AN_EARLIER_CELL.replace("\n", ",\n"), "unclear which cell is 'snr'"),
        ("time,rsrp,sinr\n1,-90.5\n2,-91\n", "none is under 'sinr'"),
        ("time,snr\n1\n2\n3\n", "none is under 'snr'"),
        ("time,sinr\n1\n2\n3\n", "none is under 'sinr'"),
        (SHORT.replace(",", " "), "spaces do not show which"),
    ],
)
def test_otherwise_the_refusal_says_that_the_rows_are_short(series, text, cause):
    with pytest.raises(InputError, match=f"the rows under it are short.*{cause}.*delete from"):
        series(text)


def test_snr_column_settles_the_doubt(series):
    text = "mcs,snr,note\n12,9.5\n20,14.5\n7,6\n"
    with pytest.raises(InputError, match="pass snr_column='snr' if what the rows lack is the last"):
        series(text)
    assert series(text, "snr")[0] == SNRS


def test_a_title_with_commas_is_no_header(series):
    assert series("SINR log, route A, day 2\n9,5\n14,5\n6\n") == (SNRS, "")
    with pytest.raises(InputError, match="no column is called SNR"):
        series("SINR log, route A, day 2\n1,9.5\n2,14.5\n3,6\n")
