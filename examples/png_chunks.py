"""Read and add a PNG's chunks. Pillow hides some, and cannot write 16-bit colour."""

import struct
import zlib

SIGNATURE = b"\x89PNG\r\n\x1a\n"
_HEADER = 33  # bytes, up to the end of the first chunk


def read(file):
    """Yield each chunk's kind and data."""
    file.seek(len(SIGNATURE))
    while len(header := file.read(8)) == 8:
        length, kind = struct.unpack(">I4s", header)
        if kind == b"IEND":
            return
        yield kind.decode("latin-1"), file.read(length)
        file.read(4)  # the checksum


def added(png, chunks):
    """The PNG with `{kind: data}` after its header."""
    parts = [png[:_HEADER]]
    for kind, data in chunks.items():
        body = kind.encode() + data
        parts += [struct.pack(">I", len(data)), body, struct.pack(">I", zlib.crc32(body))]
    return b"".join([*parts, png[_HEADER:]])
