"""Every example in the docs runs."""

import re
import shlex
from pathlib import Path

import pytest
from support import ROOT, run_cli

import flexwright as fw

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```" in page.read_text("utf-8")], ids=lambda page: page.stem
)
def test_examples_run_in_order(page, capsys):
    if page.stem == "phases":
        pytest.importorskip("opendssdirect")
    names = {"__name__": "example"}
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL):
        assert language in ("python", "yaml", "sh", "text", "toml")
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif language == "yaml":
            named = re.match(r"# (\S+\.yaml)\n", code)
            Path(named[1] if named else "spec.yaml").write_text(code, "utf-8")
            assert named or fw.load("spec.yaml").solve().objective is not None
        elif language == "sh":
            for command in (shlex.split(line, comments=True) for line in code.splitlines()):
                if command[:1] == ["flexwright"]:
                    ran = run_cli(capsys, *command[1:])
                    assert ran.code == 0, ran.err + ran.out


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
