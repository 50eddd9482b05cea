"""MPS and LP files that mean the same to every reader."""

import contextlib
import re
import tempfile
from dataclasses import replace
from pathlib import Path

import highspy
import numpy as np
from scipy import sparse

from flexwright.backends._names import readable_names
from flexwright.backends._sides import one_sided
from flexwright.compilers._linear import load_highs
from flexwright.compilers._program import Program
from flexwright.dsl._algebra.blocks import Rows
from flexwright.dsl._base.errors import InputError, SolverError

_SECTIONS = {"bin": "Binaries\n", "gen": "Generals\n", "semi": ""}
_ENDINGS = {".mps": "\nENDATA\n", ".lp": "\nend\n"}
NEGATED = "The objective is negated and minimised, because CBC ignores a maximising sense in MPS files."


def render_file(program: Program, suffix: str) -> bytes:
    """Readers differ on constant terms and on rows with two limits, so the files have neither."""
    if suffix not in (".mps", ".lp"):
        raise InputError("the file's name must end in .mps or .lp.")
    program = program.with_constant_as_column()
    if not len(program.rows):  # GLPK and CBC read no file without a row
        is_constant = np.arange(len(program.columns)) == len(program.columns) - 1
        one, origins = np.ones(1), program.columns.origins[is_constant].part("is_one")
        program = replace(program, rows=Rows(sparse.csr_array(is_constant[None] * 1.0), one, one, origins))
    row, senses, limits = one_sided(program.rows)
    columns, rows = program.columns, program.rows[row]
    lower, upper = (
        np.where(np.array(senses) == side, unlimited, limits) for side, unlimited in (("<", -np.inf), (">", np.inf))
    )
    rows = replace(rows, lower=lower, upper=upper)
    sign = -1 if program.maximize and suffix == ".lp" else 1
    highs = load_highs(Program(columns, rows, sign * program.cost))
    model = highs.getLp()
    model.model_name_, model.sense_ = "flexwright", highspy.ObjSense(sign)
    model.col_names_, model.row_names_ = readable_names(columns.origins), readable_names(rows.origins)
    highs.passModel(model)
    text = _written(highs, suffix)
    if suffix == ".lp":  # CBC takes HiGHS's short section names for variables, and so loses the integers
        text = re.sub(r"(?m)^(bin|gen|semi)\n", lambda found: _SECTIONS[found[1]], text)
    return (f"* {NEGATED}\n" * (program.maximize and suffix == ".mps") + text).encode()


def _written(highs: highspy.Highs, suffix: str) -> str:
    """HiGHS writes only to files, and reports success even if the disk has taken just a part."""
    with contextlib.suppress(OSError), tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / f"model{suffix}"
        if highs.writeModel(str(path)) != highspy.HighsStatus.kError:
            text = path.read_text("ascii")
            if text.endswith(_ENDINGS[suffix]):
                return text
    raise SolverError("HiGHS could not write the whole model. Make room in the temporary folder, or set TMPDIR.")
