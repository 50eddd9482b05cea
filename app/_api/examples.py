"""The examples that ship with the package."""

from pathlib import Path

from flexwright.dsl._base.errors import InputError, suggestion
from flexwright.dsl._base.output import replace_files

FLAGSHIP = "regulation"
_FOLDER = Path(__file__).parents[1] / "examples"


def examples() -> dict[str, str]:
    """Each example's name, and the comment that opens its spec."""
    specs = sorted(_FOLDER.glob("*/spec.yaml"))
    return {spec.parent.name: spec.read_text("utf-8").splitlines()[0].lstrip("# ") for spec in specs}


def example_spec(name: str) -> Path:
    if name not in examples():
        raise InputError(f"there is no example {name!r}. {suggestion(name, examples())}")
    return _FOLDER / name / "spec.yaml"


def copy_example(name: str, target: Path) -> None:
    files = {file.name: file.read_bytes() for file in example_spec(name).parent.iterdir() if file.is_file()}
    if taken := [file for file in files if (target / file).exists()]:
        raise InputError(f"{target / taken[0]} already exists. Choose a new folder.")
    replace_files(target, files)
