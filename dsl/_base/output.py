"""Writes output files so that a reader never sees half of one, or a mix of two runs."""

import contextlib
import json
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from flexwright.dsl._base.errors import InputError


def replace_files(folder: Path, contents: Mapping[str, str | bytes | None]) -> None:
    """Replace these files, and remove those whose content is `None`.

    The last one vouches for the rest: it is removed first and put in place last.
    """
    drafts = {name: folder / f".{name}.{os.getpid()}.tmp" for name in contents}
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, content in contents.items():
            if (folder / name).is_dir():
                raise InputError(f"{folder / name} is a folder. Choose another place for the output.")
            if content is not None:
                drafts[name].write_bytes(content.encode() if isinstance(content, str) else content)
        if len(contents) > 1:
            (folder / list(contents)[-1]).unlink(missing_ok=True)
        for name, content in contents.items():
            if content is None:
                (folder / name).unlink(missing_ok=True)
            else:
                drafts[name].replace(folder / name)
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}. Choose another place for the output.") from None
    finally:
        for draft in drafts.values():
            with contextlib.suppress(OSError):
                draft.unlink()


def to_json(record: Mapping[str, Any]) -> str:
    """Indented, but with each list of numbers on one line."""
    text = json.dumps(record, indent=1, default=_plain, allow_nan=False)
    return re.sub(r"\[\n[\d\s.,eE+nul-]*\]", lambda found: re.sub(r"\s", "", found[0]), text) + "\n"


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return np.ma.masked_invalid(value).tolist()  # JSON has no infinity
    return vars(value)
