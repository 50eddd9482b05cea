"""The packages, the links that show them to editors, and the page that describes them all agree."""

import re
import tomllib

from support import ROOT

FOLDERS = ("backends", "compilers", "dsl", "grid", "learning")
PACKAGES = sorted(
    path.parent.relative_to(ROOT).as_posix() for top in ("app", *FOLDERS) for path in (ROOT / top).rglob("__init__.py")
)


def test_every_package_goes_into_the_wheel():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["tool"]["setuptools"]["packages"]
    names = [re.sub("^(app|(?=.))", lambda top: "flexwright" if top[1] else "flexwright/", path) for path in PACKAGES]
    assert sorted(listed) == sorted(name.replace("/", ".") for name in names)


def test_the_links_show_the_whole_package():
    entries = {path.name for path in (ROOT / "app").iterdir()} | set(FOLDERS)
    assert {path.name for path in (ROOT / ".links/flexwright").iterdir()} ^ entries <= {"__pycache__"}


def test_the_architecture_page_names_each_package_once():
    named = re.findall(r"`([\w/]+)`", (ROOT / "docs/architecture.md").read_text("utf-8"))
    layers = [path for path in PACKAGES if re.fullmatch(r"(app|dsl|grid)/\w+|backends|compilers|learning", path)]
    assert {path: named.count(path) for path in layers} == dict.fromkeys(layers, 1)


def test_the_product_needs_no_posix_and_no_default_encoding():
    unportable = re.compile(
        r"^\s*(import|from) (fcntl|grp|pwd|resource|termios)\b|\bos\.(fork|killpg|setsid|symlink)\b|\.symlink_to\("
        r"|\bSIG(ALRM|HUP|KILL|USR\d)\b|\bpreexec_fn\b|\.read_text\(\)",
        re.MULTILINE,
    )
    sources = [path for top in ("app", *FOLDERS) for path in (ROOT / top).rglob("*.py")]
    assert [path for path in sources if unportable.search(path.read_text("utf-8"))] == []
