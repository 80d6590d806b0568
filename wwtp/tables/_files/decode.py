"""From a path to bytes, and from bytes in any encoding to UTF-8."""

import codecs
import os
import re
from collections.abc import Iterable
from itertools import islice
from pathlib import Path

import pyarrow as pa

from wwtp._core.errors import WwtpError, option, warn
from wwtp.tables._files.atomic import FilePath, expanded

# A year of ten-second data for ten tags is 0.3 GB as columns, and 1.5 GB as one line a value.
SIZE_LIMIT = 4_000_000_000

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
_OTHER_FORMATS = {
    rb"\xd0\xcf\x11\xe0": "an Excel 97-2003 workbook, or one locked with a password",
    rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ|7z\xbc\xaf|\x28\xb5\x2f\xfd": "compressed",
    rb"%PDF-": "a PDF document",
    rb"PAR1[\x00-\x1f]": "a Parquet file",
    rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype|html|table|\?xml)": "a web page or XML",
    rb'\s*(\[\s*)?\{\s*"': "JSON",
    rb"version https://git-lfs": "a Git LFS pointer to the data",
}
_CODE_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp932", "gb18030", "cp949", "cp950"]
_SAMPLE = 65536


def check_size(size: int, what: str) -> None:
    if size > SIZE_LIMIT:
        raise WwtpError(
            f"{what}: {size / 1e9:.3g} GB is over the limit of {SIZE_LIMIT / 1e9:g} GB. "
            "Export fewer tags or a shorter period."
        )


def checked_files(paths: Iterable[FilePath]) -> list[Path]:
    """The files, each once. What is absent or too large is refused before anything is read."""
    sizes = {}
    for given in paths:
        if not isinstance(given, str | os.PathLike):
            raise WwtpError(
                f"A {type(given).__name__} is not a path. Give a file's name, or several to read_record."
            )
        path = expanded(given)
        if not path.exists():
            raise WwtpError(f"There is no file {path}. Check its name and folder.")
        if path.is_dir():
            raise WwtpError(f"{path} is a folder. Name the files in it.")
        sizes[path] = path.stat().st_size
    check_size(sum(sizes.values()), ", ".join(map(str, sizes)))
    return list(sizes)


def read_bytes(path: Path) -> bytes:
    if path.is_file():
        data = path.read_bytes()
    else:  # A pipe does not tell its size.
        received = bytearray()
        with path.open("rb") as pipe:
            while block := pipe.read(1 << 24):
                received += block
                check_size(len(received), str(path))
        data = bytes(received)
    if path.name.startswith("~$") and b"\n" not in data[1:] and not data.startswith(b"PK"):
        raise WwtpError(f"{path} is the lock file of an open workbook. Name the workbook, without the ~$.")
    for signature, what in _OTHER_FORMATS.items():
        if re.match(signature, data[:200]):
            raise WwtpError(f"{path} is {what}. Save the table as plain CSV or xlsx.")
    return data


def as_utf8(data: bytes, name: str, encoding: str | None) -> bytes:
    """The text in UTF-8, with one kind of line end."""
    encoding = _marked_encoding(data) or encoding
    if encoding is not None:
        try:
            data = data.decode(encoding).encode()
        except LookupError:
            raise WwtpError(f"Unknown encoding {encoding!r}. Give one such as utf-8 or cp1252.") from None
        except UnicodeError as error:
            raise WwtpError(
                f"{name} is not valid {encoding} ({error}). "
                f"Save it again as UTF-8, or give the right {option('encoding', 'NAME')}."
            ) from None
    sample = data[:_SAMPLE]
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", sample)) > len(sample) / 50:
        raise WwtpError(f"{name} is not text. Save the table as plain CSV or xlsx.")
    data = data.removeprefix(codecs.BOM_UTF8)
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if not _is_utf8(data):
        data = _decode_unmarked(data, name).encode()
    return data.replace(b"\0", b"")


def _marked_encoding(data: bytes) -> str | None:
    for encoding, marks in _BYTE_ORDER_MARKS.items():
        if data.startswith(marks):
            return encoding
    # Digits in UTF-16 have a zero in every second byte.
    even, odd = data[0:2000:2], data[1:2000:2]
    for zeros, letters, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 and letters.count(0) < len(letters) / 10:
            return encoding
    return None


def _is_utf8(data: bytes) -> bool:
    try:
        return data.isascii() or bool(pa.array([data], pa.large_binary()).cast(pa.large_string()))
    except pa.ArrowInvalid:
        return False


def _decode_unmarked(data: bytes, name: str) -> str:
    """Guess a code page, and say so. Digits are the same in all of them, so only names can be misread."""
    foreign = re.finditer(rb"(?m)^[^\n\x80-\xff]*[\x80-\xff].*", data)
    sample = b"\n".join(line[0] for line in islice(foreign, 200))[:_SAMPLE]
    as_unicode = sample.decode(errors="replace")
    strays = as_unicode.count("\ufffd")
    if len(re.findall(r"[^\x00-\x7f]", as_unicode)) > 3 * strays:
        guess = "UTF-8 with stray cp1252 bytes"
        letters = dict(enumerate(bytes(range(256)).decode("cp1252", "replace"), 0xDC00))  # by escaped byte
        text = data.decode(errors="surrogateescape").translate(letters)
    else:
        guess = _code_page(sample)
        text = data.decode(guess, errors="replace")
    remedy = f"If names look wrong, give {option('encoding', 'NAME')}."
    warn(f"{name} is not UTF-8, and was read as {guess}. {remedy}")
    return text


def _code_page(sample: bytes) -> str:
    # Western text has only isolated non-ASCII letters: too few for the detector to judge.
    if not re.search(rb"[\x80-\xff]{4}|(?:[\x81-\x9f][\x40-\xfc]){2}", sample):
        return "cp1252"
    from charset_normalizer import from_bytes

    words = b" ".join(dict.fromkeys(re.findall(rb"[\x80-\xff][\x40-\xff]*", sample)))
    best = from_bytes(words, cp_isolation=_CODE_PAGES).best()
    if best is None:
        return "cp1252"
    # Chinese is also valid as Korean, but then holds ideographs, which a Korean table hardly would.
    is_chinese = best.encoding == "cp949" and re.search("[\u4e00-\u9fff]", str(best))
    return "gb18030" if is_chinese else best.encoding
