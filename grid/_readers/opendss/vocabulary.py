"""OpenDSS's commands, options, classes and properties, and which of them we let through.

The engine itself lists them, since their order settles what an abbreviation or a value without a name means.
Whatever it knows and this file does not name is refused.
"""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache

from flexwright.dsl._base.errors import InputError, suggestion
from flexwright.grid._readers.opendss.engine import engine
from flexwright.grid._readers.opendss.syntax import Word


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


PLAIN_COMMANDS = _names("calcvoltagebases setkvbase makebuslist reprocessbuses buildy init setloadandgenkv")
SKIPPED_COMMANDS = _names("""
    show export plot save dump doscmd fileedit formedit help comhelp about panel quit ? get summary visualize top
    voltages currents powers seqvoltages seqcurrents seqpowers puvoltages losses phaselosses cktlosses totals
    totalpowers zsc zsc10 zsc012 zscrefresh ysc varvalues varnames classes userclasses nodelist nodediff vdiff
    allpceatbus allpdeatbus sample closedi di_plot comparecases yearlycurves exportoverloads exportvviolations
    alignfile cvrtloadshapes distribute uuids pstcalc relcalc _showcontrolqueue addbusmarker clearbusmarkers
    interpolate rotate giscoords calcincmatrix calcincmatrix_o calclaplacian refine_buslevels wait
""")

CIRCUIT_OPTIONS = _names("""
    defaultbasefrequency basefrequency frequency voltagebases earthmodel longlinecorrection cktmodel loadmodel loadmult
    genmult year %growth allocationfactors cfactors pricesignal controlmode maxcontroliter tolerance maxiterations
    miniterations algorithm neglectloady
""")
SKIPPED_OPTIONS = _names("""
    hour sec time stepsize h number random %mean %stddev ldcurve defaultdaily defaultyearly loadshapeclass pricecurve
    harmonics trapezoidal genkw genpf capkvar addtype autobuslist ueweight lossweight ueregs lossregs zonelock keeplist
    reduceoption keepload zmag numallociterations normvminpu normvmaxpu emergvminpu emergvmaxpu seasonrating
    seasonsignal allowduplicates circuit bus terminal editor tracecontrol log querylog recorder eventlogdefault
    demandinterval diverbose casename overloadreport voltexceptionreport sampleenergymeters showexport showreports
    concatenatereports registryupdate dssvisualizationtool nodewidth daisysize processtime totaltime steptime
    linetypes cpu parallel
""")

CONDUCTOR_CLASSES = _names("wiredata cndata tsdata")
RATED_CLASSES = CONDUCTOR_CLASSES | _names("line linecode linegeometry")
CIRCUIT_CLASSES = RATED_CLASSES | _names("""
    linespacing xfmrcode xycurve growthshape tcc_curve dynamicexp vsource isource transformer autotrans capacitor
    reactor fault load generator pvsystem storage indmach012 vccs upfc vsconverter gicsource gicline gictransformer
    regcontrol capcontrol swtcontrol fuse relay recloser invcontrol expcontrol storagecontroller gendispatcher
    espvlcontrol upfccontrol
""")
PREDEFINED_CLASSES = _names("growthshape tcc_curve")  # the engine brings some of its own
SKIPPED_CLASSES = _names("monitor energymeter sensor")

LIBRARY_PROPERTIES = _names("usermodel shaftmodel dynadll")
SKIPPED_PROPERTIES = _names("debugtrace userdata shaftdata dynadata")


class Names:
    """An abbreviation means the first name that starts with it."""

    def __init__(self, names: Iterable[str], what: str) -> None:
        self.names, self.what = [name.lower() for name in names], what
        self._at: dict[str, int] = {}
        for at, name in enumerate(self.names):
            for length in range(1, len(name)):
                self._at.setdefault(name[:length], at)
        self._at |= {name: at for at, name in enumerate(self.names)}

    def index(self, name: str) -> int:
        if (at := self._at.get(name.lower())) is None:
            raise InputError(f"'{name[:40]}' is no {self.what}. {suggestion(name[:40], self.names)}")
        return at

    def full(self, name: str) -> str:
        return self.names[self.index(name)]

    def named(self, words: Sequence[Word]) -> Iterator[Word]:
        """Each under its full name. A value without a name takes the name after that of the value before it."""
        at = -1
        for name, value, quote in words:
            at = self.index(name) if name else at + 1
            if at == len(self.names):
                raise InputError(f"'{value[:40]}' comes after the last {self.what}. Name it, or remove it.")
            yield Word(self.names[at], value, quote)


@dataclass(frozen=True)
class Vocabulary:
    commands: Names
    options: Names
    properties: dict[str, Names]  # by class
    file_properties: frozenset[str]


@cache
def vocabulary() -> Vocabulary:
    with engine(()) as dss:
        commands = [dss.Executive.Command(at + 1) for at in range(dss.Executive.NumCommands())]
        options = [dss.Executive.Option(at + 1) for at in range(dss.Executive.NumOptions())]
        classes = json.loads(dss.dss_ffi.string(dss.dss_lib.DSS_ExtractSchema(dss._api_util.ctx, False)))["classes"]
    properties, file_properties = {}, set()
    for kind in classes:
        own = sorted(kind["properties"], key=lambda entry: entry["index"])
        properties[kind["name"].lower()] = Names([entry["name"] for entry in own], f"property of a {kind['name']}")
        file_properties |= {entry["name"].lower() for entry in own if "IsFilename" in entry["flags"]}
    return Vocabulary(
        Names(commands, "command of OpenDSS"), Names(options, "option of Set"), properties, frozenset(file_properties)
    )
