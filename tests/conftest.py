import locale
from pathlib import Path

import pytest

_LOCALE = locale.setlocale(locale.LC_ALL)


@pytest.fixture(scope="session")
def shared():
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "cases").is_dir():
        pytest.skip("the reference cases and data are not beside this checkout")
    return folder


@pytest.fixture(autouse=True)
def _own_folders(tmp_path, tmp_path_factory, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("FLEXWRIGHT_CACHE", str(tmp_path_factory.getbasetemp() / "cache"))
    locale.setlocale(locale.LC_ALL, _LOCALE)  # a test that imports the OpenDSS engine itself changes it
