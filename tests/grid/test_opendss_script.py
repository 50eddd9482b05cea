"""What is read of a master. The reference is the engine, running the same files itself."""

import gc
import subprocess
import sys
import weakref
from pathlib import Path

import numpy as np
import pytest

from flexwright import InputError
from flexwright.grid._readers.opendss.engine import engine
from flexwright.grid._readers.opendss.script import DEFAULT_RATING_A, read_script
from flexwright.grid._readers.opendss.vocabulary import vocabulary
from flexwright.grid._readers.source import read_network

opendssdirect = pytest.importorskip("opendssdirect")

START = """Clear
New Circuit.t basekv=11 bus1=s
New Line.a s b r1=1 x1=1 r0=2 x0=2
New Transformer.t buses=[b c] kvs=[11 .4] kvas=[500 500] xhl=4
New Capacitor.c c kv=.4 kvar=30
New Load.x bus1=c kv=.4 kw=100
"""
END = "\nSet voltagebases=[11 .4]\ncalcv\n"
REGULATOR = "New RegControl.r transformer=t winding=2 vreg=125 ptratio=1.92\n"


def master(folder, middle="", end=""):
    """`middle` starts on line 7."""
    (folder / "master.dss").write_text(START + middle + END + end, encoding="utf-8")
    return folder / "master.dss"


def voltages(commands, places=()):
    with engine([*commands, "Set tolerance=1e-10 maxiterations=100 maxcontroliter=100", "Solve"], places) as dss:
        return np.array(dss.Circuit.AllBusVolts())


def ours(path):
    script = read_script(path)
    return voltages(script.commands, script.places)


def theirs(path):
    return voltages([f'Redirect "{path}"'])


def shaped(properties, user="Load.x.yearly=s"):
    return f"New Loadshape.s npts=3 {properties}\n{user}"


@pytest.mark.parametrize(
    "middle",
    [
        "more kw = 5 , .8 ! kw=1",
        "m k=.3//kw=1",
        "~ kw=[50]pf=.7",
        "~ kw=(5 2 *",
        '~ pf=.7 yearly="" kw=5',
        "~ kw=9\n/* a\n~ kw=3\n*/ ~ kw=4",
        "load.x.kw=20 .7",
        "kw=30",
        'ne object="Load.y z" 3 c .4 20',
        "select line.a\n~ r1=3",
        "set object=line.a\n~ r1=3",
        "var @a=20 @b=c\nNew load.y bus1=@b.1 phases=1 kv=.23 kw=(@a 2 *)",
        "var @a=20\nvar @b=@a @c=(@a 2 *)\nvar @a=70\n~ kw=@b kvar=@c",
        "batchedit load.^X kw=3",
        "Disable load.*",
        "open capacitor.c term=1",
        "set loadmu=.5",
        "edit transformer.t wdg=2\n~ tap=1.05",
        "New Capacitor.k c kv=.4 numsteps=2 kvar=(file=table.csv col=2 header=yes)",
        "New xycurve.e npts=2 csvfile=curve.csv\nNew pvsystem.p bus1=c kv=.4 pmpp=50 kva=60 effcurve=e",
        REGULATOR + "solve\nset controlmode=off loadmult=3",
        shaped("mult=(file=kw.csv) useactual=yes"),
        shaped("mult=(sng=kw.sng) useactual=yes"),
        shaped("interval=0 dblfile=hours.dbl useactual=yes"),
        shaped("mult=[1 5 2] qmult=[3 1 9] useactual=yes"),
        shaped("mult=[1 5 2] pmax=40 qmax=7 useactual=yes"),
        shaped("mult=[1 5 2] useactual=yes action=normalize", "~ mean=1\nLoad.x.yearly=s kvar=3"),
        shaped("mult=[1 5 2] pbase=.1 action=normalize useactual=yes"),
        shaped("mult=[1 50 2]\nbatchedit loadshape..* useactual=yes", "New Generator.g bus1=c kv=.4 duty=s"),
        shaped("mult=[1 50 2] useactual=yes\nNew Loadshape.u like=s", "Load.x.daily=u"),
    ],
)
def test_the_commands_mean_what_the_master_does_and_need_no_file(tmp_path, middle):
    (tmp_path / "table.csv").write_text("step,kvar\n1,20\n2,30\n")
    (tmp_path / "curve.csv").write_text("0,0.5\n2,0.9\n")
    (tmp_path / "kw.csv").write_text("10\n70\n50\n200\n")
    np.array([10, 70, 50], "<f4").tofile(tmp_path / "kw.sng")
    np.array([1, 10, 2, 70, 3, 50], "<f8").tofile(tmp_path / "hours.dbl")
    plain = theirs(master(tmp_path))
    expected, script = theirs(path := master(tmp_path, middle)), read_script(path)
    for file in tmp_path.iterdir():
        file.unlink()
    assert voltages(script.commands) == pytest.approx(expected, abs=1e-6)
    assert abs(expected - plain).max() > 1e-3


@pytest.mark.parametrize(
    "name",
    [
        "data/opendss/13Bus/IEEE13Nodeckt.dss",
        "data/opendss/37Bus/ieee37.dss",
        "data/opendss/123Bus/IEEE123Master.dss",
        "cases/street/feeder.dss",
    ],
)
def test_published_masters(shared, name):
    assert ours(shared / name) == pytest.approx(theirs(shared / name), abs=1e-9)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_files_from_windows(tmp_path, encoding):
    expected = theirs(master(tmp_path, "~ kw=40 pf=.7\nLine.a.r1=3"))
    (tmp_path / "Süd Netz").mkdir()
    files = {
        "master.dss": START + 'Redirect ".\\SÜD NETZ\\LOADS.DSS"\nCompile (süd netz\\empty)\nredirect [line.dss]' + END,
        "Süd Netz/Loads.dss": "~ kw=40 ! 20 °C\nRedirect ..\\Factor.dss",
        "Süd Netz/empty.dss": "",
        "Süd Netz/Line.dss": "Line.a.r1=3",
        "factor.dss": "~ pf=.7",
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text, encoding=encoding, newline="\r\n")
    assert ours(tmp_path / "master.dss") == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("command", ["cd parts", "set datapath=PARTS"])
def test_a_change_of_folder(tmp_path, command):
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts" / "more.dss").write_text("~ kw=7")
    script = read_script(master(tmp_path, f"{command}\nRedirect more.dss"))
    assert ("Edit load.x kw=7", "parts/more.dss:1") in zip(script.commands, script.places, strict=True)


def test_a_master_changes_nothing_in_its_folder(tmp_path):
    """In a process that starts in that folder, since the engine writes to where it was started."""
    by_position = "New Generator.h bus1=c kv=.4 kw=1 dutystart=0 yes"  # the next property is debugtrace
    middle = f"""Set editor="{tmp_path / "editor"}" tracecontrol=yes log=yes recorder=yes querylog=yes
        Set demand=true diverbose=true overloadreport=yes voltexcept=yes casename=case showexport=yes
        Set datapath="{tmp_path / "new"}"
        New Loadshape.s npts=2 mult=[1 2] action=dblsave
        ~ act=sngsave
        New Loadshape.u 2 1 [1 2] dblfile=none.dbl d
        New TShape.s npts=2 temp=[1 2] action=dblsave
        New PriceShape.s npts=2 price=[1 2] action=sngsave
        BatchEdit Loadshape..* action=d
        Loadshape.s.action=d
        {REGULATOR}~ debugtrace=yes
        New Generator.g bus1=c kv=.4 kw=1 deb=yes
        {by_position}
        New Storage.s bus1=c kv=.4
        BatchEdit Storage..* debugtrace=yes
        New PVSystem.p bus1=c kv=.4 kva=5 pmpp=5
        PVSystem.p.debug=yes
        New Monitor.m Line.a action=save
        New EnergyMeter.m Line.a action=zonedump"""
    end = """Solve tracecontrol=yes
        Solve mode=daily number=2
        Show voltages
        sh currents
        Export voltages out.csv
        var @do=export
        @do powers
        Plot profile
        Save circuit dir=saved
        Dump debug
        DOScmd echo x > made.txt
        FileEdit master.dss
        AlignFile master.dss
        Distribute kw=10 file=spread.dss
        CvrtLoadshapes
        CloseDI
        ? Line.a.r1
        Solve mode=harmonics"""
    before = master(tmp_path, middle, end).read_bytes()
    program = (
        f"import sys; sys.path[:] = {[str(Path(entry).absolute()) for entry in sys.path]!r}; import pathlib\n"
        "from flexwright.grid._readers.source import read_network\n"
        "print(*read_network(pathlib.Path('master.dss')).notes, sep='\\n')"
    )
    done = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    assert {file.name: file.read_bytes() for file in tmp_path.iterdir()} == {"master.dss": before}
    (skipped,) = [note for note in done.stdout.splitlines() if note.startswith("Skipped")]
    assert all(name in skipped for name in ("Show", "Export", "Plot", "Monitor", "debugtrace", "Set tracecontrol"))
    assert "mode=daily" in done.stdout


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("New Generator.g bus1=c UserModel=./model", "usermodel names a library"),
        ("New Generator.g bus1=c shaftm=./model", "shaftmodel names a library"),
        ("New Generator.g bus1=c d=1 ./model", "usermodel names a library"),
        ("BatchEdit Storage..* dyna=./model", "dynadll names a library"),
        ("New CapControl.k userm=./model", "usermodel names a library"),
        ("Reduce", "Save Circuit"),
        ("alloc", "Allocateloads may change"),
        ("Set %normal=80", "may change"),
        ("Slove", "Did you mean 'solve'"),
        ("Set lodmult=2", "Did you mean 'loadmult'"),
        ("New Lode.y", "Did you mean 'load'"),
        ("~ kwatt=2", "no property of a Load"),
        ("~ like=x 2", "after the last"),
        ("~ kw=@none", "@none has no value"),
        ("Load.none.kw=2", "no load.none"),
        ("New", "names no object"),
        ("New Circuit.u", "circuit already, from master.dss:2"),
        ("Redirect MASTER.dss", "leads back to itself"),
        ("Redirect C:\\feeders\\none.dss", "there is no file"),
        ("Transformer.t.kvs=(file=none.csv)", "there is no file"),
        ("New Line.b c d linecode=none_such", "OpenDSS says.*none_such"),
        ("New Load.x", "write `Edit` for `New`"),
    ],
)
def test_a_refusal_names_the_line(tmp_path, line, words):
    with pytest.raises(InputError, match=rf"^master\.dss:7: .*{words}"):
        ours(master(tmp_path, line))


def test_every_property_that_names_a_file_is_accounted_for():
    tables, libraries = {"csvfile", "pqcsvfile", "sngfile", "dblfile"}, {"usermodel", "shaftmodel", "dynadll"}
    assert vocabulary().file_properties == tables | libraries


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("Edit Load.none kw=1", "load.none (master.dss:7)"),
        ("~ yearly=() kw=1", "master.dss:7 before kw=1"),
        ("BusCoords none.csv", "no file none.csv (master.dss:7)"),
        ("SetBusXY elsewhere 1 2", "no bus of the circuit: elsewhere"),
        ("cd C:\\feeders\\none", "no folder"),
        ("Solve mode=yearly", "mode=yearly (master.dss:7)"),
        ("New Loadshape.s mult=(file=none.csv)\nLoad.x.yearly=s\nPlot", "Plot"),
    ],
)
def test_what_changes_nothing_gets_a_note(tmp_path, line, words):
    expected = theirs(master(tmp_path))
    (note,) = read_script(path := master(tmp_path, line)).notes
    assert words in note
    assert ours(path) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    "end", ["Set maxcontroliter=2\nSolve", "Load.x.kw=1e7 vminpu=0 vlowpu=0\nSolve\nLoad.x.kw=100 vminpu=.95 vlowpu=.5"]
)
def test_a_solve_that_fails_does_not_stop_the_read(tmp_path, end):
    expected = read_network(master(tmp_path, REGULATOR))
    network = read_network(master(tmp_path, REGULATOR, end))
    assert list(network.buses) == list(expected.buses)
    with engine(()) as dss:  # a script for others to run must not fail either
        dss.Text.Commands("\n".join(network.script))
        assert dss.Circuit.NumBuses() == 3


def test_the_last_circuit_counts(tmp_path):
    expected = theirs(master(tmp_path, "~ kw=7"))
    (path := tmp_path / "run.dss").write_text(
        f"Set DefaultBaseFrequency=50\n{START}New Line.gone c d\nCompile master.dss\nClear"
    )
    script = read_script(path)
    assert script.notes == ("The master defines 2 circuits. The last is read, from master.dss:2.",)
    with engine(script.commands) as dss:
        assert (dss.Lines.AllNames(), dss.Solution.Frequency()) == (["a"], 50)
    assert ours(path) == pytest.approx(expected, abs=0.1)


@pytest.mark.parametrize(("command", "point"), [("BusCoords", (1.5, 2)), ("LatLongCoords", (2, 1.5))])
def test_coordinates(tmp_path, command, point):
    (tmp_path / "xy.csv").write_text("bus,x,y\n// a comment\nB, 1.5, 2\nelsewhere 3 4\n")
    script = read_script(master(tmp_path, end=f"{command} XY.csv"))
    with engine(script.commands) as dss:
        dss.Circuit.SetActiveBus("b")
        assert (dss.Bus.X(), dss.Bus.Y()) == point
    assert script.notes == ("In xy.csv, line 1 is left out for want of a bus and two numbers.",)


WIRE = "New WireData.w rac=.1 gmrac=.1 diam=1 {}\nNew LineGeometry.g nconds=1 nphases=1 wire=w x=0 h=9 {}\n"


@pytest.mark.parametrize(
    "middle",
    [
        "New Line.z c d normamps=400",
        "New Line.z c d norm=(200 2 *)",
        "New Line.z c d\nBatchEdit Line.z normamps=4e2",
        "New LineCode.k normamps=400.0\nNew Line.z c d linecode=k",
        WIRE.format("normamps=400", "") + "New Line.z c.1 d.1 geometry=g",
        WIRE.format("emergamps=600", "") + "New Line.z c.1 d.1 geometry=g",
        WIRE.format("", "normamps=400") + "New Line.z c.1 d.1 geometry=g",
    ],
)
def test_a_rating_of_400_a_differs_from_none(tmp_path, middle):
    with engine(read_script(master(tmp_path, middle)).commands) as dss:
        dss.Lines.Name("a")
        assert dss.Lines.NormAmps() == DEFAULT_RATING_A
        dss.Lines.Name("z")
        assert DEFAULT_RATING_A < dss.Lines.NormAmps() < DEFAULT_RATING_A + 1e-8


def test_the_users_own_session_is_left_alone(tmp_path, monkeypatch):
    def abilities(dss):
        return [dss.Basic.AllowChangeDir(), dss.Basic.AllowEditor(), dss.Basic.AllowDOScmd(), dss.Basic.AllowForms()]

    monkeypatch.chdir(tmp_path)
    opendssdirect.Text.Commands("Clear\nNew Circuit.mine")
    before = abilities(opendssdirect)
    with engine(read_script(master(tmp_path)).commands) as dss:
        assert not any(abilities(dss))
        context = weakref.ref(dss._api_util.ctx)
    assert (opendssdirect.Circuit.Name(), abilities(opendssdirect), Path.cwd()) == ("mine", before, tmp_path)
    opendssdirect.Basic.ClearAll()
    del dss
    gc.collect()
    assert context() is None


def test_loading_the_engine_leaves_the_locale_as_it_was():
    program = """if True:
        import locale
        from flexwright.grid._readers.opendss.engine import engine
        before = locale.setlocale(locale.LC_ALL)
        with engine([]):
            assert locale.setlocale(locale.LC_ALL) == before
    """
    subprocess.run([sys.executable, "-c", program], check=True)
