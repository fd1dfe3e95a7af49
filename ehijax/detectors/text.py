"""Reading a text file in whatever encoding it was saved."""

import codecs
import re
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
_WESTERN = "cp1252"
_CODE_PAGES = [_WESTERN, "cp1250", "cp1251", "cp1253", "cp932", "cp949", "gb18030", "mac_roman"]
_BINARY = re.compile("[\x00-\x08\x0e-\x19]")


def read_text(path: Path) -> str:
    """The file's text, with "\\n" for line ends and no byte-order mark."""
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
    return re.sub("\r+\n|\r", "\n", text.replace("\ufeff", "").rstrip("\x1a"))


def _decode(data: bytes) -> str | None:
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data:
        encoding = "utf-16-be" if data[::2].count(0) > data[1::2].count(0) else "utf-16-le"
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        return _decode_code_page(data) if encoding == "utf-8" else None


def _decode_code_page(data: bytes) -> str | None:
    """Code pages agree on digits and keys, so a wrong guess can only garble an accent."""
    import charset_normalizer  # slow to import, and seldom needed

    matches = charset_normalizer.from_bytes(data, cp_isolation=_CODE_PAGES, threshold=1.0)
    if (best := matches.best()) is None:
        return None
    # A few accents fit many code pages about as well; the commonest wins such a tie.
    for match in matches:
        if _WESTERN in match.could_be_from_charset and match.chaos <= best.chaos + 0.1:
            return str(match)
    return str(best)
