"""Reading the book's text files, however an editor saved them."""

import codecs
from pathlib import Path

# UTF-32 comes first, as its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
    b"": "utf-8",
}


def _unix_lines(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: Path) -> str:
    """The file's text, with no byte-order mark and LF line ends. A code page is never guessed."""
    content = path.read_bytes()
    mark = next(mark for mark in _MARKS if content.startswith(mark))
    content = content.removeprefix(mark)
    encoding = _MARKS[mark]
    try:
        text = content.decode(encoding)
        if "\0" not in text:  # UTF-16 with no mark can pass for UTF-8
            return _unix_lines(text)
        before = text.partition("\0")[0]
        byte = 0
    except UnicodeDecodeError as error:
        before = content[: error.start].decode(encoding)
        byte = content[error.start]
    line = _unix_lines(before).count("\n") + 1
    raise ValueError(
        f"{path}, line {line}: the byte {byte:#04x} is not {encoding.upper()} text. "
        "Save the file as UTF-8"
    )
