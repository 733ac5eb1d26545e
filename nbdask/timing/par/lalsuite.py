"""What LALSuite takes from a par file. Data that it heterodyned have had only that part removed."""

import re

from nbdask.errors import InputError
from nbdask.timing.par.keys import ORBIT, standard_key

#: Terms that LALSuite passes over, by their standard keys. The first group is the outer orbits.
_PASSED_OVER = re.compile(
    r"(?!GL)\w+_[2-9]|BINARY2|SIFUNC|IFUNC\d+|WX\w+|MTOT|XOMDOT|LNEDOT|H3|H4|STIGMA|NHARMS", re.ASCII
)


def as_lalsuite_reads(text: str, name: str) -> str:
    """The par file without the terms that LALSuite does not model. Each line keeps its number."""
    lines = text.splitlines()
    words = [line.upper().split() or [""] for line in lines]
    keys = [standard_key(each[0][:100]) for each in words]
    model = next((" ".join(each[1:2]) for each in words if each[0] == "BINARY"), None)
    if model in ("BT1P", "BT2P"):
        raise InputError(
            f"{name}: LALSuite's BINARY {model} differs from TEMPO's, so the phase that it removed from "
            "these data is not known. Give the strain, or heterodyne with cwinpy's usetempo2."
        )
    return "\n".join(
        "" if _PASSED_OVER.fullmatch(key) or (model is None and ORBIT.fullmatch(key)) else line
        for key, line in zip(keys, lines, strict=True)
    )
