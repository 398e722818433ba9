"""Build tank.fmu with the C compiler `cc`. Your own FMU comes from your modelling tool."""

import re
import subprocess
import tempfile
import zipfile
from pathlib import Path

import fmpy

HERE = Path(__file__).resolve().parent
HEADERS = Path(fmpy.__file__).parent / "c-code"

# An FMU must export every function of the standard. Those that the tank has no use for do nothing.
required = set(re.findall(r"#define (fmi2\w+) +fmi2FullName", (HEADERS / "fmi2Functions.h").read_text()))
written = {*re.findall(r"(fmi2\w+)\(", (HERE / "tank.c").read_text())}
written |= {f"fmi2{verb}{kind}" for verb in ("Get", "Set") for kind in ("Real", "Integer")}

with tempfile.TemporaryDirectory() as scratch:
    rest, library = Path(scratch, "rest.c"), Path(scratch, f"tank{fmpy.sharedLibraryExtension}")
    export = "__declspec(dllexport) " if fmpy.system == "windows" else ""
    rest.write_text("".join(f"{export}int {name}() {{ return 0; }}\n" for name in sorted(required - written)))
    subprocess.run(["cc", "-shared", "-fPIC", f"-I{HEADERS}", HERE / "tank.c", rest, "-lm", "-o", library], check=True)
    with zipfile.ZipFile(HERE / "tank.fmu", "w") as fmu:
        fmu.write(HERE / "modelDescription.xml", "modelDescription.xml")
        fmu.write(library, f"binaries/{fmpy.platform}/{library.name}")
