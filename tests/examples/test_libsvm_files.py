"""LIBSVM files as users bring them."""

import bz2
import gzip
import lzma

import pytest

import libsvm_files

TEXT = "+1 1:0.5 3:2\n-1 2:1\n+1 3:-1e-1\n"


@pytest.mark.parametrize(
    "data",
    [
        TEXT.encode(),
        TEXT.replace("-1 ", "0 ").encode(),
        TEXT.replace("+1 ", "2 ").replace("-1 ", "1 ").encode(),
        TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
        TEXT.replace("\n", "\r").encode(),
        TEXT.encode("utf-16"),
        f"# a comment\n\n{TEXT}\n".encode(),
        *(module.compress(TEXT.encode("utf-8-sig")) for module in (gzip, bz2, lzma)),
    ],
    ids=range(10),
)
def test_libsvm_variants(tmp_path, data):
    (tmp_path / "data").write_bytes(data)
    features, labels = libsvm_files.read(tmp_path / "data")
    assert features.toarray().tolist() == [[0.5, 0, 2], [0, 1, 0], [0, 0, -0.1]]
    assert labels.tolist() == [1, -1, 1]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (TEXT.replace("2:1", "2:1,5").encode(), "line 2"),
        (TEXT.replace("-1e-1", "nan").encode(), "line 3"),
        (TEXT.replace("1:0.5", "4:0.5").encode(), "line 1"),
        (b"label,a,b\n1,2,3\n", "line 1"),
        (f"{TEXT}3 1:1\n".encode(), "two distinct labels, but has 3"),
        (b"", "two distinct labels"),
        (b"1\n0\n", "no features"),
        (gzip.compress(TEXT.encode())[:-9], "cannot read"),
    ],
    ids=range(8),
)
def test_malformed_libsvm_files(tmp_path, data, message):
    (tmp_path / "data").write_bytes(data)
    with pytest.raises(libsvm_files.LibsvmError, match=message):
        libsvm_files.read(tmp_path / "data")
