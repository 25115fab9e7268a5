"""Files of finite-element programs that parlyap recognises but does not read."""

import re
from pathlib import Path

from parlyap.errors import InputError

_ANSYS_RECORD = (100).to_bytes(4, "little")  # the length of the header of any ANSYS binary file
_ANSYS_FULL = (4).to_bytes(4, "little")  # its first entry, which tells the kind of file
_OUTPUT4_TEXT = re.compile(rb" *\d+ *-?\d+ +\d+ +[1-4][A-Za-z][\w ]{7} *(?:1P,|\r?\n)")


def refuse_foreign(path: Path, data: bytes) -> None:
    if data[:4] == _ANSYS_RECORD and data[8:12] == _ANSYS_FULL:
        raise InputError(
            f"{path} is ANSYS's binary .full file, which parlyap does not read. Export it in ANSYS "
            "with /AUX2, FILE,job,full, then HBMAT,K,txt,,ASCII,STIFF,NO,YES and the same for MASS "
            "and DAMP, and name the files with -K, -M, --damping and --dof-map."
        )
    if _OUTPUT4_TEXT.match(data) or ".op4" in path.name.lower():
        raise InputError(
            f"{path} is a Nastran OUTPUT4 file, which parlyap does not read. Export it as a MATLAB "
            "or Matrix Market file, for instance with pyYeti: scipy.io.savemat('model.mat', "
            "pyyeti.nastran.op4.read(FILE, sparse=True)). Then name the matrices as in "
            "-K model.mat:kaa -M model.mat:maa."
        )
