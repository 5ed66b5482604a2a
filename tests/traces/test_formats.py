"""Compressed files, NumPy archives, MAT-files and Parquet."""

import bz2
import gzip
import io
import lzma
import subprocess
import sys
import zipfile

import numpy as np
import pyarrow as pa
import pytest
from pyarrow import parquet
from scipy.io import savemat

from harq_gym import InputError
from harq_gym.traces import reading

SNRS = [10.0, 0.0, 20.0]
LINEAR = [10, 1, 100]
TIMES = [0.1, 0.2, 0.3]


def written(write):
    buffer = io.BytesIO()
    write(buffer)
    return buffer.getvalue()


def zipped(content):
    def write(file):
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("log.csv", content)

    return written(write)


def npy(array):
    return written(lambda file: np.save(file, array))


def npz(**arrays):
    return written(lambda file: np.savez_compressed(file, **arrays))


def mat(**variables):
    return written(lambda file: savemat(file, variables, do_compression=True))


def plain_mat(**variables):
    return written(lambda file: savemat(file, variables, oned_as="column"))


def parquet_file(**columns):
    return written(lambda file: parquet.write_table(pa.table(columns), file, use_dictionary=False))


COMPRESSORS = [gzip.compress, bz2.compress, lzma.compress, zipped]
NAMED = [npz, mat, plain_mat, parquet_file]


@pytest.mark.parametrize("compress", COMPRESSORS)
def test_compressed_files_are_read_as_their_content(series, compress):
    text = "t;SNR\r\n0;10,0\r\n1;0\r\n2;20\r\n"
    for content in (text.encode(), text.encode("utf-16"), npy(SNRS)):
        assert series(compress(content)) == (SNRS, "")
    with pytest.raises(InputError, match="damaged or cut short"):
        series(compress(text.encode())[:-12])


@pytest.mark.parametrize("save", NAMED)
def test_named_arrays_are_chosen_and_converted_by_their_names(series, save):
    assert series(save(x=SNRS)) == (SNRS, "")
    assert series(save(t=TIMES, sinr=SNRS)) == (SNRS, "")
    assert series(save(t=TIMES, sinrLinear=LINEAR)) == (SNRS, "")
    assert series(save(a=TIMES, b=LINEAR), "b", "linear") == (SNRS, "")
    snrs, warning = series(save(snr=[10, np.nan, 12]))
    assert snrs == [10, 12]
    assert warning == "skipped 1 of 3 values as missing, at index 1"


@pytest.mark.parametrize("save", NAMED)
def test_ambiguous_named_arrays_are_refused(series, save):
    for content, column, message in [
        (save(a=SNRS, b=SNRS), None, r"\['a', 'b'\]"),
        (save(a=SNRS), "b", r"snr_column='b'.*\['a'\]"),
        (save(dl_snr=SNRS, ul_snr=SNRS), None, "could each be the SNR"),
        (save(rsrp=SNRS), None, "'rsrp' is not an SNR"),
        (save(snr=["a", "b"]), None, "numbers"),
        (save(snr=SNRS)[:-20], None, "damaged or cut short"),
    ]:
        with pytest.raises(InputError, match=message):
            series(content, column)


@pytest.mark.parametrize("save", [npz, mat])
def test_a_lone_number_is_a_setting(series, save):
    assert series(save(snr=15.0, sinr_log=SNRS)) == (SNRS, "")
    assert series(save(seed=3, x=SNRS)) == (SNRS, "")
    with pytest.raises(InputError, match="its SNR is one number"):
        series(save(snr=15.0, x=SNRS))


def test_matrices_need_a_position(series):
    matrix = np.column_stack([TIMES, SNRS])
    for content in (npy(matrix), npz(log=matrix), mat(log=matrix)):
        assert series(content, 1) == series(content, "1") == (SNRS, "")
        for column in (None, 2):
            with pytest.raises(InputError, match=r"shape \(3, 2\)"):
                series(content, column)


def test_matlab_structs_complex_values_and_version_7_3(series):
    content = mat(results={"t": TIMES, "snr": SNRS, "name": "run"})
    assert series(content) == series(content, "snr") == series(content, "results.snr") == (SNRS, "")
    with pytest.raises(InputError, match="must be real numbers"):
        series(mat(h=[1j, 2]))
    with pytest.raises(InputError, match=r"version 7\.3.*'-v7'"):
        series(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM" + bytes(384) + b"\x89HDF")


def test_parquet_nulls_and_the_index_of_pandas(series):
    content = parquet_file(**{"0": [10, None, 20], "__index_level_0__": [4, 5, 6]})
    assert series(content) == series(content, 0)
    assert series(content) == ([10, 20], "skipped 1 of 3 values as missing, at index 1")


def test_an_archive_in_db_comes_back_bit_for_bit(series):
    """Run folders keep their SNRs so, whatever they look like."""
    rng = np.random.default_rng(0)
    for values in (rng.exponential(3, 500), [-100, 0, 10, 11, 12, 100], [0, 1, 2, 3, 4, 10], [7]):
        assert series(npz(snr=np.array(values, float)))[0] == list(values)


@pytest.mark.slow_except("1", "2", "4", "5", "6", "7")
@pytest.mark.parametrize(
    "content",
    [
        *(compress(b"SNR\n" + b"1\n" * 50_000) for compress in COMPRESSORS),
        gzip.compress(npy(np.ones(50_000))),
        *(save(snr=np.ones(50_000)) for save in (npz, mat, parquet_file)),
    ],
    ids=lambda _: "",
)
def test_limits_hold_for_what_is_unpacked(series, monkeypatch, content):
    with monkeypatch.context() as patch:
        patch.setattr(reading, "MAX_BYTES", 90_000)
        with pytest.raises(InputError, match=r"over the limit of .* GB"):
            series(content)
    monkeypatch.setattr(reading, "MAX_ROWS", 49_999)
    with pytest.raises(InputError, match="limit of 49,999 rows"):
        series(content)


def test_importing_loads_no_reader_library():
    check = "import sys, harq_gym.traces; sys.exit(len({'pandas', 'scipy.io'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", check], check=False).returncode == 0
