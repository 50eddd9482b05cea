"""Opens users' files, with errors that say what to do."""

import codecs
import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from flexwright.dsl._base.errors import InputError, suggestion

MAX_FILE_BYTES = 1 << 30


_noted: ContextVar[dict[str, str] | None] = ContextVar("files", default=None)


@contextmanager
def noting_files() -> Iterator[dict[str, str]]:
    """The hash of every file that is read within this."""
    token = _noted.set(noted := dict[str, str]())
    try:
        yield noted
    finally:
        _noted.reset(token)


def read_bytes(path: Path, limit_bytes: int = MAX_FILE_BYTES) -> bytes:
    try:
        if not path.exists():
            neighbours = [other.name for other in path.parent.glob(f"*{path.suffix}")] if path.suffix else []
            hint = suggestion(path.name, neighbours) if neighbours else "Paths are relative to the spec."
            raise InputError(f"there is no file {path}. {hint}")
        if not path.is_file():
            raise InputError(f"{path} is not a regular file. Give the path of a file.")
        if path.stat().st_size > limit_bytes:
            raise InputError(f"{path} is larger than the limit of {limit_bytes >> 20} MiB. Cut it down.")
        content = path.read_bytes()
        if (noted := _noted.get()) is not None:
            noted[str(path.resolve())] = hashlib.sha256(content).hexdigest()
        return content
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}.") from None


def decode(content: bytes) -> str:
    """Text as editors and spreadsheets save it: UTF-8, UTF-16 or UTF-32, or else Windows-1252."""
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        text = content.decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
