"""Text files as people save them."""

import codecs
import gzip
import re
from pathlib import Path

from daskmem.base.errors import InputError
from daskmem.io.fits_files import blaming, first_bytes, is_gzip

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def read_text(path: Path, most_bytes: int, strict: bool = False) -> str:
    """Decode UTF-8, 16 or 32, with plain newlines. Other bytes are an error if `strict`, else Latin-1."""
    raw = first_bytes(path, most_bytes + 1)
    if is_gzip(path):
        with blaming(path), gzip.open(path) as file:
            raw = file.read(most_bytes + 1)
    if len(raw) > most_bytes:
        raise InputError(f"{path} is over {most_bytes >> 20} MB, too large for such a file; is it a map?")
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        if strict or encoding != "utf-8-sig":
            line = raw[: error.start].count(b"\n") + 1
            raise InputError(f"{path}, line {line}: this is not Unicode text; save it as UTF-8") from None
        text = raw.decode("latin-1")
    return re.sub(r"\r+\n?", "\n", text).rstrip("\x1a")
