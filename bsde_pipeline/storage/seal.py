"""A checksum for a store's root, which is JSON that other tools may rewrite.

The checksum is a last line of 32 spaces and tabs. JSON readers skip it, and a tool that rewrites the root drops it. So
a root that has one which does not fit was damaged, and not changed on purpose.
"""

import re
import zlib

_BITS = 32
_BLANKS = bytes.maketrans(b"01", b" \t")
_LAST_LINE = re.compile(rb"\n[ \t]{%d}" % _BITS)


def sealed(text: bytes) -> bytes:
    return text + b"\n" + f"{zlib.crc32(text):0{_BITS}b}".encode().translate(_BLANKS)


def is_broken(data: bytes) -> bool:
    text, last_line = data[: -_BITS - 1], data[-_BITS - 1 :]
    return bool(_LAST_LINE.fullmatch(last_line)) and sealed(text) != data
