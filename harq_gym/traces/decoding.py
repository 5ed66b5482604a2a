"""Turn a text file's bytes into pieces of whole lines, whatever its encoding."""

import codecs
import io
from collections.abc import Generator, Iterator
from typing import IO

_HEAD_CHARS = 1 << 16
_CHUNK_CHARS = 1 << 21
_MAX_LINES_IN_CELL = 100


def chunks(file: IO[bytes], start: bytes) -> Generator[str, None, None]:
    """A short piece to tell the layout from, then long ones. `start` is the file's first bytes.

    What is left at the end joins the piece before it, so that a footer lies in one piece.
    """
    with io.TextIOWrapper(file, *_encoding(start)) as text:
        pieces = _pieces(text)
        held = next(pieces, "")
        for piece in pieces:
            if len(piece) < _HEAD_CHARS:
                held += piece
            else:
                yield held
                held = piece
        yield held


def _encoding(start: bytes) -> tuple[str, str]:
    """The codec and its error handler. Bytes that are not UTF-8 are kept for `_pieces`."""
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32", "replace"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16", "replace"
    for codec, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if 2 * high_bytes.count(0) > len(high_bytes):
            return codec, "replace"
    return "utf-8-sig", "surrogateescape"


def _pieces(file: IO[str]) -> Iterator[str]:
    """The text in pieces of whole rows, so that memory does not grow with the other columns."""
    size = _HEAD_CHARS
    while text := file.read(size) + file.readline(_CHUNK_CHARS):
        open_quote = '"' in text and text.count('"') % 2 == 1
        rest: list[str] = []
        while open_quote and len(rest) < _MAX_LINES_IN_CELL:
            rest.append(file.readline(_CHUNK_CHARS))
            open_quote = rest[-1].count('"') % 2 == 0
        text += "".join(rest)
        try:
            text.encode()
        except UnicodeEncodeError:
            # Windows code pages agree on digits, delimiters and dashes, so one serves for all.
            text = text.encode(errors="surrogateescape").decode("cp1252", "replace")
        yield text
        size = _CHUNK_CHARS
