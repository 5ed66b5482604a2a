"""Tables as simulators, phones, scripts and spreadsheets write them."""

import io
import re

import numpy as np
import pytest

from harq_gym import InputError
from harq_gym.traces import text as text_files

SNRS = [12.5, -3.5, 18.0, 21.25, 4.0]


def table(header, row, footer="", snrs=SNRS):
    """In `row`, {i} counts from 0, {n} from 1, and {snr} is the value."""
    rows = [row.format(i=i, n=i + 1, snr=snr) for i, snr in enumerate(snrs)]
    return "".join(f"{line}\n" for line in [header, *rows, footer] if line)


def savetxt(array, **options):
    text = io.StringIO()
    np.savetxt(text, array, **options)
    return text.getvalue()


TIMED = np.column_stack([np.arange(5), SNRS])
CLEAN = {
    "savetxt": (savetxt(TIMED, header="time snr"), None),
    "savetxt, SNR first": (savetxt(TIMED[:, ::-1], header="snr time"), None),
    "savetxt, commas in the header alone": (savetxt(TIMED, header="time,SNR"), None),
    "savetxt, commas in the rows alone": (savetxt(TIMED, header="t snr", delimiter=","), None),
    "savetxt, tabs in the header alone": (savetxt(TIMED[:, ::-1], header="SNR\tt"), None),
    "savetxt, units": (savetxt(TIMED, header="time (s) SNR [dB]", fmt="%8.2f"), None),
    "savetxt, remarks": (savetxt(TIMED, header="SNR\nrun 3\nt snr\n---", footer="end"), None),
    "savetxt, named column": (savetxt(TIMED, header="a b"), "b"),
    "savetxt, no header": (savetxt(TIMED), 1),
    "savetxt, a title like a header": (savetxt(TIMED, header="SNR log"), "1"),
    "savetxt, one column": (savetxt(SNRS, header="a\nb 2\nc\nd\ne\nf\n1.5", footer="x 1.5"), None),
    "savetxt, one row": (savetxt([SNRS], header="snr"), None),
    "savetxt, spaces for newlines": (savetxt(SNRS, newline=" "), None),
    "pandas": (table(",t,SINR", "{i},{i},{snr}"), None),
    "pandas, read and saved again": (table(",Unnamed: 0,level", "{i},{i},{snr}"), None),
    "pandas Series": (table(",0", "{i},{snr}"), None),
    "pandas Series, 0 as text": (table(",0", "{i},{snr}"), "0"),
    "pandas Series, 0 as number": (table(",0", "{i},{snr}"), 0),
    "pandas Series, tabs": (table("\t0", "{i}\t{snr}"), None),
    "pandas Series, dates": (table(",0", "2024-05-0{n} 12:00:00,{snr}"), None),
    "pandas Series, no index": (table("0", "{snr}"), 0),
    "pandas Series, no index or hint": (table("0", "{snr}"), None),
    "a row that is commented out": (table("t,SNR\n#9,30", "{i},{snr}"), None),
    "settings above the header": (table("Device,Pixel\nSamples,5\nsite,SNR", "A,{snr}"), None),
    "lists in a cell": (table('"t","cells","snr"', '"{i}","1;2;","{snr}"'), None),
    "percentages": (table("load %,snr", "2{i}%,{snr}"), None),
    "pandas, unnamed columns": (table(",0,1", "{i},7,{snr}"), 1),
    "pandas, numbers for names": (table("900,1800", "7,{snr}"), 1800),
    "R write.csv": (table('"","x"', '"{n}",{snr}'), None),
    "R write.csv2": (table('"";"x"', '"{n}";{snr}').replace(".", ","), None),
    "R write.table": (table('"t" "snr" "site"', '"{n}" {i} {snr} "Main St"'), None),
    "R write.table, vector": (table('"x"', '"{n}" {snr}'), None),
    "R write.table, commas": (table('"SNR","t"', '"{n}",{snr},{i}'), None),
    "R write.table, one name": (table('"SNR"', '"{n}",{snr}'), None),
    "R write.table, tabs": (table('"t"\t"SNR"', '"r{n}"\t{i}\t{snr}'), "SNR"),
    "R write.table, decimal commas": (table('"snr"', '"{n}" {snr}').replace(".", ","), None),
    "writematrix row": ("12.5,-3.5,18,21.25,4\n", None),
    "writematrix row, tabs": ("12.5\t-3.5\t18\t21.25\t4", None),
    "a row under a name": ("SNR (dB)\n12,5;-3,5;18;21,25;4\n", None),
    "a row after a name": ("SNR,12.5,-3.5,18,21.25,4\n", None),
    "a row with a closing comma": ("12.5, -3.5, 18, 21.25, 4, \n", None),
    "writematrix": (table("", "0.{i},{snr},7"), np.int64(1)),
    "writetable": (table("Row,Var1", "r{i},{snr}"), None),
    "writetable, by position": (table("Var1,Var2", "{i},{snr}"), 1),
    "save -ascii": (table("", "   {snr:.7e}"), None),
    "Octave": (table("# Octave 9\n# name: x\n# type: matrix\n# rows: 5", " {snr}"), None),
    "mmWave": (table("\ttime\tSINR(dB)\tcorrupt", "DL\t0.{i}\t{snr}\t \t0"), None),
    "mmWave, uneven": (
        table("DL/UL\tsymbol#\tSINR(dB)\tbad", "DL\t{i}\t{snr}\t \t0").replace("\t \t", " \t", 2),
        "SINR(dB)",
    ),
    "5G-LENA": (table("Time\tCellId\tRNTI\tBWPId\tSINR(dB)", "0.{i}\t1\t2\t0\t{snr}"), None),
    "srsRAN": (table("time;rsrp;dl_mcs;dl_snr;ul_mcs", "{i};-70;9;{snr};n/a", "#eof"), None),
    "tabs that align": (table("time\t\tSNR\tx", "{i}\t{snr}\t\t1"), None),
    "names with spaces": (table("Time stamp   DL SINR", "0.{i}   {snr}"), None),
    "timestamps": (table("time snr", "2024-05-03 12:00:0{i} {snr}"), None),
    "titles as wide as the rows": (table("Route 7\nBy X\nid sinr", "ue{i} {snr}"), None),
    "a line of dashes": (table("t   snr\n--- ---", "{i}   {snr}"), None),
    "a row under titles": ("sep=,\nDrive test, 3 May\n\n12.5,-3.5,18,21.25,4\n", None),
    "a comment of units": (table("% t\tx\tsinr\n% s\t-\t-", "{i}\t1\t{snr}"), None),
    "notes that name the SNR": (table("note;SINR;x", "low SNR;{snr};a").replace(".", ","), None),
    "decimal commas, by position": (table("SNR", "{snr}").replace(".", ","), 0),
    "a console": (table("--Signal--|--DL--\npci rsrp | mcs snr", "3 -80 | 20 {snr}"), None),
    "bars": (table("time|SNR", "{i}|{snr}"), None),
    "a row of units": (table("time,SNR\ns,dB", "{i},{snr}"), None),
    "a row of units, spaces": (table("time SNR\n[s] [dB]", "{i} {snr}"), None),
    "comments between rows": (table("% t,SNR", '{i},{snr}\n% a 5" gap\n # b'), None),
    "comments after values": (table("", "{snr} # ok"), None),
    "comments after rows": (table("t snr", "{i} {snr} % ok"), None),
    "joined logs": (table("", "% t\tsinr\n{i}\t{snr}"), None),
    "a title that names the SNR": (table("# SNR, measured\n# t,SINR", "{n}0,{snr}"), None),
    "a setting that names the SNR": (table("SNR,10\ntime,SINR", "{i},{snr}"), None),
    "columns about the SNR": (table("target_snr,sinr,sinr_std", "1,{snr},2"), None),
    "a category called max": (table("rule,SNR", "max,{snr}").replace("max", "rr", 2), None),
    "a quoted line with #": (table("note,SNR", '"a\n# b",{snr}'), None),
}


@pytest.mark.parametrize("writer", CLEAN)
def test_the_snrs_are_read_in_order_without_a_warning(series, writer):
    assert series(*CLEAN[writer]) == (SNRS, "")


@pytest.mark.parametrize(
    ("text", "place"),
    [
        (table("time,SNR", "{i},{snr}", "Total,52.25"), "line 7"),
        (table("t;SINR", "{i};{snr}", "\nMean;10.45\nN;5"), "lines 8, 9"),
        (table("site,SNR", "A,{snr}", "Average,10.45\nMax,21.25"), "lines 7, 8"),
        (table("ue,SNR", "A,{snr}", "Total (5 rows),52\nAll,9"), "lines 7, 8"),
        (table("t,SNR", "{i},{snr}", "min,1\n25%,2\n50%,3\nmax,9"), "lines 7, 8, 9, 10"),
        (table("SNR,note", "{snr},ok", "52.25,Total"), "line 7"),
        (table("t,SNR", "{i},{snr}", ",10.45"), "line 7"),
        (table("SNR,t", "{snr},{i}", "10.45,"), "line 7"),
        (table("t,SNR", "{i},{snr}", "合計,5225"), "line 7"),
        (table("t,SNR\nAverage,10.45", "{i},{snr}"), "line 2"),
        (table("t,SNR", "{i},{snr}\nSubtotal,{snr}"), "lines 3, 5, 7, 9, 11"),
        (table("site,SNR", "A,{snr}\nA Total,{snr}"), "lines 3, 5, 7, 9, 11"),
        (table("t snr", "{i} {snr}", "Run took 12 s"), "line 7"),
        (table("t x snr", "{i} 0 {snr}", "5 0"), "line 7"),
        (table("SNR", "{snr}", "Mean: 10.45\n(5 rows)"), "lines 7, 8"),
        (table("", "{snr}", "End of log"), "line 6"),
        (table("t,nr_ssSinr\n0,2147483647\n0,", "{i},{snr}"), "lines 2, 3"),
        (table("note,SNR", '"a\nb",{snr}', "c,NA"), "line 12"),
        ("12.5,-3.5,NaN,18,21.25,4\n", "index 2"),
    ],
    ids=lambda _: "",
)
def test_rows_without_a_reading_are_skipped_and_named(series, text, place):
    snrs, warning = series(text)
    assert snrs == SNRS
    assert warning.endswith(place)


@pytest.mark.parametrize(
    ("text", "column", "message"),
    [
        (savetxt(TIMED), None, "or to a position, counted from 0"),
        (savetxt(TIMED), 2, "no column matches snr_column='2'"),
        (savetxt(TIMED, header="a b"), None, r"columns are \['a', 'b'\]"),
        (savetxt(TIMED, header="SNR log"), None, "no column is called SNR"),
        (table("# SNR vs time", "0.{i} {snr} 1"), None, "no column is called SNR"),
        (table("# SINR, route A", "0.{i},{snr}"), None, "only rises, as times do"),
        (table("# SNR drive", "0.{i} {snr}"), None, "only rises, as times do"),
        (table("SNR", "{snr}", "52.25"), None, "52.25"),
        ("0\n12\n-3\n18\n", None, "may be data or the header that pandas writes"),
        ("0,1\n1,13\n2,14\n", 1, "may be data or the header that pandas writes"),
        (table("t snr", "{n} {i} {snr}"), None, "shorter or longer than the header"),
        (table("t,beam,snr,rsrp", "{i},{snr},-90"), None, "shorter or longer than the header"),
        (table("t,beam,snr,rsrp", "{i},{snr},-90"), 2, "shorter or longer than the header"),
        (table("t,snr", "{n}"), None, "shorter or longer than the header"),
        (table("0,5\nt,SNR", "{n},{snr}"), None, "line 1 is a row above the header"),
        (table("site,x,snr,note", "a,3,{snr},", "a,b,3,7,"), None, "line 7 does not have 4"),
        (table("# SNR, measured\n# t,level", "{n}0,{snr}"), None, "no column is called SNR"),
        (table("SNR", "{snr}", "Total\n52.25"), None, "'Total' on line 7 is neither"),
        (table("SNR", "{n} dB"), None, "such as '1 dB'"),
        (table("t\tSNR\tx", "May {n}\t\t5"), None, "all 5 values are missing"),
        ("t,SINR\n", None, "no values"),
        (table(",t,SINR", "{i},{i},{snr}"), 0, "no column matches snr_column='0'"),
        (table(",0,1", "{i},7,{snr}"), None, "no column is called SNR"),
        (table("t,lte_rssnr,nr_ssSinr", "{i},7,{snr}"), None, "could each be the SNR"),
        (table("t,snr_threshold", "{i},{snr}"), None, "no column is called SNR"),
        (table("t x snr", "{i} 0 {snr}").replace("1 0", "1"), None, "line 3 does not have 3 cells"),
        (table("t snr\n0 low", "{n} {snr}"), None, "'low' on line 2"),
        (table("%t,sinr", "{i},{snr}", "%sinr,t\n3,5"), None, "'sinr,t' is a second header"),
        ("SNR\n1,12\n2,7\n3,9\n", None, "could be two columns"),
        ("0.1 12.5\n", None, "add a header row"),
        ("1,2,3\n4,5,6\n", None, "add a header row"),
        ("t,x,y\n1,2,3\n", None, "no column is called SNR"),
        ("12.5,-3.5,low,4\n", None, "'low' in cell 3 is neither"),
        ("t,SNR\n0,12,5,3\n", None, "shorter or longer than the header"),
        ("t,x,SINR\n0,1,\n1,1,\n", None, "all 2 values are missing"),
        ("1\n", True, "snr_column=True is not a name or a position"),
        ("1\n", -1, "snr_column=-1 is not a name or a position"),
    ],
    ids=lambda _: "",
)
def test_what_is_ambiguous_is_refused_with_its_cause(series, text, column, message):
    with pytest.raises(InputError, match=message):
        series(text, column)


def test_random_tables_give_their_snrs_and_the_line_of_their_total(series, monkeypatch):
    monkeypatch.setattr(text_files, "_HEAD", 300)
    monkeypatch.setattr(text_files, "_CELLS_AT_ONCE", 200)
    rng = np.random.default_rng(1)
    for _ in range(30):
        snrs = rng.normal(10, 4, rng.integers(5, 120)).round(rng.integers(3)).tolist()
        delimiter = str(rng.choice([",", ";", "\t", " ", "   "]))
        names = ["time", *rng.permutation(["prb", "cqi", "rsrp"])[: rng.integers(4)]]
        index = rng.integers(1, len(names) + 1)
        names.insert(index, rng.choice(["SNR", "sinr", "dl_snr", "SINR(dB)"]))
        lines = ["# run 7, seed 2"] * rng.integers(3)
        lines.append(rng.choice(["", "# ", "% "]) + delimiter.join(names))
        for first, snr in [*enumerate(snrs), ("Total", 999)]:
            cells = [first, *rng.integers(50, size=len(names) - 1)]
            cells[index] = snr
            lines += ["# pause"] * (rng.random() < 0.05) + [delimiter.join(map(str, cells))]
        found, warning = series("\n".join(lines) + "\n")
        assert found == snrs
        assert re.fullmatch(f"skipped 1 of .* on line {len(lines)}", warning)


@pytest.mark.parametrize(
    "title",
    ["# Rayleigh, mean SNR 10 dB", "SNR samples, site A", "# snr=10, fading=none", "Route,7"],
)
@pytest.mark.parametrize(
    ("row", "mark", "column"),
    [("{snr}", ".", None), ("{i},{snr}", ".", 1), ("{i};{snr}", ",", 1), ("{i} {snr}", ",", 1)],
)
def test_a_title_with_a_comma_does_not_split_the_rows(series, title, row, mark, column):
    assert series(f"{title}\n" + table("", row).replace(".", mark), column) == (SNRS, "")


@pytest.mark.parametrize("title", ["SNR, site A", "# Rayleigh, mean SNR 10 dB"])
def test_such_a_title_over_decimal_commas_alone_is_refused(series, title):
    with pytest.raises(InputError, match="two columns or one number"):
        series(f"{title}\n" + table("", "{snr}").replace(".", ","))


def test_a_word_in_the_first_row_is_not_taken_for_a_setting(series):
    with pytest.raises(InputError, match="'low' on line 2"):
        series(table("SNR,t\nlow,0", "{snr},{n}"))
