"""Reading a text file in whatever encoding it was saved."""

import codecs
import re
import unicodedata
from pathlib import Path

from ehijax.errors import InputError

MAX_FILE_BYTES = 10_000_000

# The UTF-32 marks come first because the little-endian one begins like UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ["cp1250", "cp1251", "cp1252", "cp1253", "cp932", "cp949", "gb18030"]
_INVISIBLE = str.maketrans("\u00a0\u202f\u2009", "   ", "\ufeff\u200b\x1a")
_BINARY = re.compile("[\x00-\x08\x0e-\x19]")


def read_text(path: Path) -> str:
    """The file's text, with "\\n" for line ends, plain spaces and no byte-order mark."""
    try:
        with path.open("rb") as stream:
            data = stream.read(MAX_FILE_BYTES + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(f"{path}: cannot be read ({reason}); check the path") from None
    if len(data) > MAX_FILE_BYTES:
        raise InputError(
            f"{path}: larger than the limit of {MAX_FILE_BYTES // 10**6} MB; remove what is not"
            " needed, or give the events as bins"
        )
    text = _decode(data)
    if text is None or _BINARY.search(text):
        raise InputError(f"{path}: not a text file; save it as plain text or CSV, in UTF-8")
    return re.sub("\r\r?\n|\r", "\n", unicodedata.normalize("NFC", text).translate(_INVISIBLE))


def _decode(data: bytes) -> str | None:
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data:
        encoding = "utf-16-be" if data[::2].count(0) > data[1::2].count(0) else "utf-16-le"
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        return _decode_code_page(data) if encoding == "utf-8" else None


def _decode_code_page(data: bytes) -> str:
    """Code pages agree on digits and keys, so a wrong guess can only garble a name or a note."""
    # Western text has scattered accents, too few for statistics; other scripts have runs.
    if not re.search(rb"[\x80-\xff]{3}", data):
        return data.decode("cp1252", errors="replace")
    import charset_normalizer  # slow to import, and seldom needed

    foreign = b"\n".join(line for line in data.splitlines() if not line.isascii())
    best = charset_normalizer.from_bytes(foreign, cp_isolation=_CODE_PAGES).best()
    return data.decode(best.encoding if best else "cp1252", errors="replace")
