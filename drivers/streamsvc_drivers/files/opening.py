"""A file, whatever its compression and encoding, as chunks of whole lines in clean UTF-8 or as XML elements.

Either takes bounded memory. XML's entity declarations are refused.
"""

import bz2
import codecs
import gzip
import lzma
import re
import unicodedata
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, NamedTuple, TypeVar
from xml.parsers import expat

from streamsvc_drivers.driver import Report
from streamsvc_drivers.errors import DriverError

HEAD_BYTES = 1 << 17
PARQUET_MAGIC = b"PAR1"
ZIP_MAGIC = b"PK\x03\x04"
_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
# Nothing in these encodings says which it is, but a table that we can read has a word for speed or time.
_TELLING_WORDS = {"cp1251": "корость|ремя", "gbk": "速度|车速|时间", "cp932": "速度|車速|時間"}
CHUNK_BYTES = 1 << 21
LONGEST_LINE_BYTES = 1 << 24
SPOT_CHECKS = 200
_SPOT_BYTES = 1 << 14

# UTF-8 that was read as Windows-1252 or Latin-1, and saved again.
_AS_BYTE = {ord(bytes([byte]).decode("cp1252", "ignore") or chr(byte)): byte for byte in range(0x80, 0xA0)}
_FOLLOWER = f"[\x80-\xbf{''.join(map(chr, _AS_BYTE))}]"
_TWICE_ENCODED = re.compile(f"[\xc2-\xc5\xce-\xd1]{_FOLLOWER}|[\xe0-\xef]{_FOLLOWER}{{2}}")
_INVISIBLE = re.compile(rb"[\0\x1a]+|\x1b\[[0-9;]*m")


def _decompressed(raw: IO[bytes], path: Path) -> Any:
    magic = raw.read(8)
    raw.seek(0)
    for start, opener in _COMPRESSIONS.items():
        if magic.startswith(start):
            return opener(raw)
    if not magic.startswith(ZIP_MAGIC):
        return raw
    archive = zipfile.ZipFile(raw)
    names = [name for name in archive.namelist() if not re.search(r"/$|^__MACOSX/|\.DS_Store$", name)]
    if "[Content_Types].xml" in names or "mimetype" in names:  # a workbook
        raw.seek(0)
        return raw
    if len(names) != 1:
        raise DriverError(f"{path} holds {len(names)} files; unpack it and name one")
    try:
        return archive.open(names[0])
    except RuntimeError as error:  # a password, or a rare compression
        raise DriverError(f"cannot unpack {path}: {error}") from error


class Opened:
    """A file's bytes, decompressed."""

    def __init__(self, raw: IO[bytes], path: Path) -> None:
        self._raw, self._size = raw, path.stat().st_size
        self._stream = _decompressed(raw, path)
        self.is_compressed = self._stream is not raw
        self.cut_off = False

    @property
    def progress(self) -> float:
        return min(self._raw.tell() / max(self._size, 1), 1.0)

    def read(self, size: int) -> bytes:
        if not self.is_compressed:
            return self._raw.read(size)
        parts = []
        try:
            # In pieces, so that a cut-off archive still gives what it holds.
            while size > 0 and not self.cut_off and (part := self._stream.read1(size)):
                parts.append(part)
                size -= len(part)
        except EOFError:
            self.cut_off = True
        return b"".join(parts)


@contextmanager
def opened(path: Path) -> Iterator[Opened]:
    try:
        with path.open("rb") as raw:
            yield Opened(raw, path)
    except (zipfile.BadZipFile, NotImplementedError) as error:
        raise DriverError(f"{path} is a damaged or unfinished archive or workbook: {error}") from error
    except (OSError, zlib.error, lzma.LZMAError) as error:
        raise DriverError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}") from error


def encoding_of(head: bytes) -> str:
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    even, odd = head[0:400:2].count(0), head[1:400:2].count(0)
    if abs(even - odd) > len(head[:400]) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return _legacy_encoding(head)
    declared = re.match(rb"<\?xml[^>]*encoding=.(iso-8859-1|windows-1252)", head, re.IGNORECASE)
    return "cp1252" if declared else "utf-8"


def _legacy_encoding(head: bytes) -> str:
    told = (name for name, words in _TELLING_WORDS.items() if re.search(words, head.decode(name, "ignore")))
    return next(told, "cp1252")


def first_bytes(path: Path, size: int = HEAD_BYTES) -> bytes:
    with opened(path) as file:
        return file.read(size)


def is_parquet(path: Path) -> bool:
    return first_bytes(path, len(PARQUET_MAGIC)) == PARQUET_MAGIC


def head_of(path: Path) -> str:
    """The first text of a file, or the column names of a Parquet file."""
    if is_parquet(path):
        from streamsvc_drivers.files.batches import open_parquet

        with open_parquet(path) as file:
            return ";".join(file.schema_arrow.names)
    head = first_bytes(path)
    if not head.strip():
        raise DriverError(f"{path} is empty")
    return head.decode(encoding_of(head), errors="replace").removeprefix("\ufeff")


def utf8_chunks(file: Opened, size: int) -> Iterator[bytes]:
    """The file's text as UTF-8, which is passed on untouched."""
    chunk = file.read(max(size, HEAD_BYTES))
    encoding = encoding_of(chunk[:HEAD_BYTES])
    decoder = codecs.getincrementaldecoder(encoding)(errors="replace")
    chunk = chunk.removeprefix(codecs.BOM_UTF8)
    while chunk:
        yield chunk if encoding == "utf-8" else decoder.decode(chunk).encode()
        chunk = file.read(size)


class Chunk(NamedTuple):
    text: bytes
    is_last: bool


def lines_of(text: str) -> list[str]:
    lines = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
    return lines if lines[-1] else lines[:-1]


def _as_windows_text(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return bytes(error.object[error.start : error.end]).decode("cp1252", "replace"), error.end


codecs.register_error("windows", _as_windows_text)


def _decoded_again(found: re.Match[str]) -> str:
    with suppress(UnicodeError):
        return found[0].translate(_AS_BYTE).encode("latin-1").decode()
    return found[0]


def mended(text: bytes) -> bytes:
    """So that one name is always the same bytes."""
    if b"\0" in text or b"\x1a" in text or b"\x1b" in text:
        text = _INVISIBLE.sub(b"", text)
    if text.isascii():
        return text
    decoded = _TWICE_ENCODED.sub(_decoded_again, text.decode(errors="windows"))
    return unicodedata.normalize("NFC", decoded).replace("\ufeff", "").replace("\xa0", " ").encode()


def _line_end(text: bytes) -> int:
    """After the last line that does not end within quotes."""
    last = end = (text.rfind(b"\n") if b"\n" in text else text.rfind(b"\r")) + 1
    if b'"' in text and text.count(b'"', 0, end) % 2:
        end = text.rfind(b"\n", 0, text.rfind(b'"', 0, end)) + 1
    return end if end and last - end < _SPOT_BYTES else last


def whole_lines(pieces: Iterable[bytes], source: str) -> Iterator[Chunk]:
    held = b""
    for piece in pieces:
        if end := _line_end(held):
            yield Chunk(mended(held[:end]), False)
        elif len(held) > LONGEST_LINE_BYTES:
            raise DriverError(f"{source} has a line of more than {LONGEST_LINE_BYTES >> 20} MB")
        held = held[end:] + piece
    yield Chunk(mended(held), True)


def chunks_of(path: Path, report: Report) -> Iterator[Chunk]:
    with opened(path) as file:
        for chunk in whole_lines(utf8_chunks(file, CHUNK_BYTES), str(path)):
            report.progress = file.progress
            if chunk.is_last and file.cut_off:
                report.note_cut_off(str(path))
                chunk = Chunk(chunk.text[: _line_end(chunk.text)], True)
            yield chunk


def can_spot_check(path: Path) -> bool:
    with opened(path) as file:
        return not file.is_compressed and encoding_of(file.read(HEAD_BYTES)) in ("utf-8", "cp1252")


def spot_checks(path: Path) -> Iterator[Chunk]:
    """A few lines from each of many places, evenly spread over a large file up to its end."""
    size = path.stat().st_size
    checks = min(SPOT_CHECKS, size // (2 * _SPOT_BYTES))
    with path.open("rb") as file:
        for check in range(1, checks + 1):
            file.seek(size * check // checks - _SPOT_BYTES)
            lines = file.read(_SPOT_BYTES).splitlines(keepends=True)[1:-1]
            yield Chunk(mended(b"".join(lines)), False)


Found = TypeVar("Found")

LONGEST_TEXT = 1000


class CutOff(DriverError):
    """The XML was well-formed until it ended too early."""


def xml_elements(path: Path) -> Iterator[tuple[str, dict[str, str]]]:
    """Each start tag's name and attributes."""
    found: list[tuple[str, dict[str, str]]] = []
    parser = expat.ParserCreate("utf-8")
    parser.StartElementHandler = lambda name, attributes: found.append((name, attributes))
    return _walk(path, parser, found)


def xml_tags(path: Path) -> Iterator[tuple[str, dict[str, str] | None]]:
    """A name and attributes at each start tag, and a name and None at each end tag."""
    found: list[tuple[str, dict[str, str] | None]] = []
    parser = expat.ParserCreate("utf-8")
    parser.StartElementHandler = lambda name, attributes: found.append((name, attributes))
    parser.EndElementHandler = lambda name: found.append((name, None))
    return _walk(path, parser, found)


def xml_elements_with_text(path: Path) -> Iterator[tuple[str, dict[str, str] | None, str]]:
    """A name and attributes at each start tag. A name, None and the text just before it at each end tag."""
    found: list[tuple[str, dict[str, str] | None, str]] = []
    text = ""

    def tag(name: str, attributes: dict[str, str] | None = None) -> None:
        nonlocal text
        found.append((name, attributes, text))
        text = ""

    def gather(more: str) -> None:
        nonlocal text
        text = (text + more)[:LONGEST_TEXT]

    parser = expat.ParserCreate("utf-8")
    parser.StartElementHandler = parser.EndElementHandler = tag
    parser.CharacterDataHandler = gather
    return _walk(path, parser, found)


def _walk(path: Path, parser: "expat.XMLParserType", found: list[Found]) -> Iterator[Found]:
    def refuse(*declaration: object) -> None:
        raise DriverError(f"{path} declares XML entities, which are not read")

    parser.EntityDeclHandler = refuse
    with opened(path) as file:
        for index, chunk in enumerate(utf8_chunks(file, 1 << 18)):
            try:
                parser.Parse(chunk.rstrip(b"\0") if index else chunk.lstrip().rstrip(b"\0"))
            except expat.ExpatError as error:
                raise DriverError(f"{path} is not well-formed XML: {error}") from error
            yield from found
            found.clear()
    try:
        parser.Parse(b"", True)
    except expat.ExpatError as error:
        yield from found
        raise CutOff(f"{path} is not well-formed XML: it is cut off ({error})") from error
    yield from found
