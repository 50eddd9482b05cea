"""Outputs stay whole when the disk is full, a file is open, or others write too."""

import errno
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import highspy
import pytest
from support import EXAMPLES, run_cli

import flexwright as fw
from flexwright._api.file_names import distinct_names
from flexwright.dsl._base import cache, output
from flexwright.dsl._base.folder_lock import locked
from flexwright.dsl._base.output import replace_files

ALGEBRA = EXAMPLES / "algebra/spec.yaml"
OLD, NEW = {"a": "old", "b": "old", "c": "old"}, {"a": "new", "b": None, "d": "new", "c": "new"}


def contents(folder):
    return {file.name: file.read_text("utf-8") for file in Path(folder).iterdir()}


def fill_the_disk(monkeypatch, after):
    write, room = Path.write_bytes, iter(range(after))

    def write_some(path, content):
        if next(room, None) is None:
            write(path, content[:1])
            raise OSError(errno.ENOSPC, "No space left on device")
        write(path, content)

    monkeypatch.setattr(Path, "write_bytes", write_some)


@pytest.mark.parametrize("name", ["m.mps", "m.lp"])
@pytest.mark.parametrize("kept", [0, 100, -3])
def test_a_full_temporary_folder_gives_no_model_file(name, kept, monkeypatch):
    compiled, write = fw.load(ALGEBRA).compile(), highspy.Highs.writeModel
    compiled.write(f"out/{name}")
    before = contents("out")

    def write_a_part(highs, path):
        status = write(highs, path)
        Path(path).write_bytes(Path(path).read_bytes()[:kept])
        return status

    monkeypatch.setattr(highspy.Highs, "writeModel", write_a_part)
    with pytest.raises(fw.SolverError, match="temporary folder"):
        compiled.write(f"out/{name}")
    assert contents("out") == before


def test_a_benchmark_without_a_temporary_folder_fails(monkeypatch, capsys):
    monkeypatch.setattr(tempfile, "tempdir", "missing")
    ran = run_cli(capsys, "bench", "algebra", "--backend", "highs", "--out", "out")
    assert (ran.code, "temporary folder" in ran.err) == (2, True)


@pytest.mark.parametrize("after", range(3))
def test_a_full_disk_leaves_the_earlier_files(after, monkeypatch):
    replace_files(Path("out"), OLD)
    fill_the_disk(monkeypatch, after)
    with pytest.raises(fw.InputError, match="Make room"):
        replace_files(Path("out"), NEW)
    cache.store(Path("out/a"), b"new")
    assert contents("out") == OLD


@pytest.mark.parametrize("name", OLD)
def test_a_file_that_windows_holds_open_leaves_the_earlier_files(name, monkeypatch):
    replace_files(Path("out"), OLD)
    move = Path.replace

    def move_unless_open(source, target):
        if name in (source.name, target.name):
            raise PermissionError(errno.EACCES, "Access is denied")
        move(source, target)

    monkeypatch.setattr(Path, "replace", move_unless_open)
    monkeypatch.setattr(output, "_PAUSES_S", (0,))
    with pytest.raises(fw.InputError, match="Close any program"):
        replace_files(Path("out"), NEW)
    assert contents("out") == OLD


def test_a_reader_among_writing_threads_gets_one_whole_run():
    runs = []
    for lower in (1, 2):
        problem = fw.Problem(fw.Horizon(steps=2, step="1h"), tariff=fw.Tariff(buy_per_kwh=0.1))
        problem.minimize(problem.variable("x", 2, lower=lower).sum())
        runs.append(problem.solve()._files())
    replace_files(Path("out"), runs[0])
    with ThreadPoolExecutor(4) as pool:
        reads = []
        for files in runs * 40:
            reads += [pool.submit(replace_files, Path("out"), files), pool.submit(fw.load_result, "out")]
    assert {read.result().objective for read in reads if read.result()} <= {2, 4}
    assert contents("out") in [{name: text for name, text in files.items() if text} for files in runs]


def start(program):
    head = "from pathlib import Path\nfrom flexwright.dsl._base.folder_lock import locked\n"
    return subprocess.Popen([sys.executable, "-c", head + program], stdin=subprocess.PIPE, stdout=subprocess.PIPE)


def test_processes_take_turns():
    Path("count").write_bytes(b"0")
    program = """
print(flush=True), input()
for _ in range(300):
    with locked(Path()):
        Path("count").write_text(str(int(Path("count").read_text()) + 1))
"""
    writers = [start(program) for _ in range(3)]
    for writer in writers:
        writer.stdout.readline()
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda writer: writer.communicate(b"\n", 60), writers))
    assert contents(".") == {"count": "900"}


def test_a_killed_writer_blocks_nobody_and_its_litter_goes():
    program = "with locked(Path()):\n Path('.a.new.tmp').touch(), print(flush=True), input()"
    with start(program) as writer:
        writer.stdout.readline()
        writer.kill()
    replace_files(Path(), OLD)
    assert contents(".") == OLD


def test_reading_makes_no_folder():
    with locked(Path("missing")):
        assert not Path("missing").exists()


def test_names_stay_apart_on_every_file_system():
    names = ["Day", "day", "day.", "NUL", "com1.x", "a:b", "Summary.csv", "\xe9", "e\u0301", "..", "console"]
    expected = ["Day", "day__2", "day_", "_NUL", "_com1.x", "a_b", "Summary.csv__2", "\xe9", "e\u0301__2", "._"]
    assert distinct_names(names, ["summary.csv"]) == [*expected, "console"]
