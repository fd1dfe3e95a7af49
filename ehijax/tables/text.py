"""From a file to its bytes, and from those to text."""

import gzip
import re
import unicodedata
import zlib
from pathlib import Path

from ehijax.errors import InputError

#: Short tables cannot tell one code page from another, and Asian ones would swallow the µ of a
#: unit. All agree with this one on digits, and on the names of columns that ehijax knows.
_ENCODINGS = "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"
_INVISIBLE = str.maketrans("\u00a0\u202f\u2009", "   ", "\ufeff\u200b\x1a")
_BINARY = re.compile("[\x00-\x08\x0e-\x19]")


def first_bytes(path: Path, count: int) -> bytes:
    """The beginning of a file, which may be gzipped."""
    try:
        with path.open("rb") as stream:
            is_packed = stream.peek(2).startswith(b"\x1f\x8b")
            return (gzip.GzipFile(fileobj=stream) if is_packed else stream).read(count)
    except (OSError, EOFError, ValueError, zlib.error) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: cannot be read ({reason}); check the path") from None


def read_bytes(path: Path, megabytes: float) -> bytes:
    """All of a file, which is refused if it holds more than so many `megabytes`."""
    if len(data := first_bytes(path, int(1e6 * megabytes) + 1)) > 1e6 * megabytes:
        raise InputError(f"{path}: larger than the limit of {megabytes:g} MB; thin it or split it")
    return data


def decoded(data: bytes) -> str:
    """The text in `data`. What is not understood becomes U+FFFD."""
    import chardet  # a run on the catalogue's detectors does not need it

    found = chardet.detect(data, max_bytes=len(data) + 1, include_encodings=_ENCODINGS)
    return data.decode(found["encoding"] or "utf-8", "replace")


def read_text(path: Path, megabytes: float = 30) -> str:
    """The file's text, with "\\n" for line ends, plain spaces and no byte-order mark."""
    if _BINARY.search(text := decoded(read_bytes(path, megabytes))):
        raise InputError(f"{path}: not a text file; save it as plain text or CSV, in UTF-8")
    return re.sub("\r\r?\n?", "\n", unicodedata.normalize("NFC", text).translate(_INVISIBLE))
