"""Read text files as people save them: in any common encoding, with any line ends."""

import codecs
import re
from pathlib import Path

from bsde_pipeline.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What word processors put in place of spaces, minus signs and quotes; and marks that show nothing.
_PLAIN = str.maketrans("\u00a0\u2007\u2009\u202f\u3000−–“”„‘’", '     --"""\'\'', "\ufeff\u200b\x1a")


def plain_signs(text: str) -> str:
    return text.translate(_PLAIN)


def read_text(path: Path, where: str, kind: str, limit: int) -> str:
    """Messages start with `where`, and call the file a `kind`. `limit` is in bytes."""
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"{where}: cannot read the {kind}: {getattr(error, 'strerror', error)}.") from None
    if len(data) > limit:
        raise InputError(f"{where}: the file is too large. The limit for a {kind} is {limit:,} bytes.")
    if data.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{where}: this is a workbook or an archive, not a text file. Save a table as CSV.")
    encodings = [name for mark, name in _MARKS if data.startswith(mark)][:1]
    if not encodings and b"\0" in data[:8]:
        encodings = ["utf-16-be" if data[0] == 0 else "utf-16-le"]
    try:
        text = data.decode(encodings[0] if encodings else "utf-8")
    except UnicodeDecodeError:
        if encodings:
            raise InputError(f"{where}: this is not a text file. Save it as UTF-8.") from None
        # Under another code page only comments and headings differ, or the parser names the odd sign.
        text = data.decode("cp1252", errors="replace")
    return plain_signs(re.sub(r"\r+\n?", "\n", text) if "\n" in text else text.replace("\r", "\n"))
