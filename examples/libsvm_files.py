"""Read a two-class LIBSVM file, however it was compressed or saved."""

import bz2
import codecs
import gzip
import io
import lzma
import zlib

import numpy as np
from sklearn.datasets import load_svmlight_file

_COMPRESSIONS = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class LibsvmError(Exception):
    """A problem with a user's file, said in one line."""


def read(path):
    """Return sparse features, and labels of +1 (for the larger of the two) and -1."""
    try:
        lines = _lines(path.read_bytes())
    except (OSError, EOFError, ValueError, lzma.LZMAError, zlib.error) as error:
        raise LibsvmError(
            f"{path}: cannot read it ({getattr(error, 'strerror', 0) or error})"
        ) from None
    parsed = _parse(lines)
    if parsed is None:
        number = _first_bad_line(lines)
        raise LibsvmError(
            f"{path}, line {number + 1}: expected 'label index:value ...', with finite numbers and "
            f"rising indices, but found {lines[number][:60].decode(errors='replace')!r}"
        )
    features, labels = parsed
    classes = np.unique(labels)
    if len(classes) != 2:
        raise LibsvmError(f"{path}: needs exactly two distinct labels, but has {len(classes)}")
    if not features.count_nonzero():
        raise LibsvmError(f"{path}: has no features; each line is 'label index:value ...'")
    return features, np.where(labels == classes[1], 1.0, -1.0)


def _lines(data):
    for magic, module in _COMPRESSIONS.items():
        if data.startswith(magic):
            data = module.decompress(data)
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    data = data.decode(encoding).encode() if encoding else data
    return [line.removeprefix(codecs.BOM_UTF8) for line in data.splitlines()]


def _parse(lines):
    try:
        features, labels = load_svmlight_file(io.BytesIO(b"\n".join(lines)))
    except (ValueError, OverflowError):
        return None
    return (
        (features, labels)
        if np.isfinite(features.data).all() and np.isfinite(labels).all()
        else None
    )


def _first_bad_line(lines):
    """scikit-learn does not say where it failed, so bisect."""
    low, high = 0, len(lines)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if _parse(lines[low:middle]) is None else (middle, high)
    return low
