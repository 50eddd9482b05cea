"""Where the CBC program is."""

import os
import shutil

import pulp

from flexwright.dsl._base.errors import SolverError


def find_cbc() -> str:
    bundled = getattr(getattr(pulp, "PULP_CBC_CMD", None), "pulp_cbc_path", None)
    path = os.environ.get("FLEXWRIGHT_CBC") or bundled or pulp.COIN_CMD().path
    if not (found := shutil.which(path)):
        raise SolverError(
            f"there is no CBC at {path}. Install Flexwright with the `cbc` extra, or use the highs backend."
        )
    return str(found)
