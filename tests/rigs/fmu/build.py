"""Compiles lag.c into a real FMU."""

import re
import subprocess
import zipfile
from pathlib import Path

import fmpy

HEADERS = Path(fmpy.__file__).parent / "c-code"
VARIABLES = [
    ("u", 'causality="input"', 'start="0"'),
    ("lag.x", 'causality="local"', ""),
    ("y", 'causality="output"', ""),
    ("gain", 'causality="parameter" variability="fixed"', 'start="1"'),
]


def build(folder, version):
    source = Path(__file__).with_name("lag.c")
    declared = re.findall(r"TYPE\s+(fmi\d\w+);", (HEADERS / f"fmi{version}Functions.h").read_text())
    idle = [name for name in declared if f" {name}(" not in source.read_text()]
    (folder / "idle.c").write_text("".join(f"int {name}() {{ return 0; }}\n" for name in idle))
    flags = ["-shared", "-fPIC", f"-DVERSION={version}", f"-I{HEADERS}", "-o", folder / "lag.so"]
    subprocess.run(["cc", *flags, source, folder / "idle.c", "-lm"], check=True)
    with zipfile.ZipFile(folder / "lag.fmu", "w") as archive:
        archive.write(
            folder / "lag.so", f"binaries/{fmpy.platform if version == 2 else fmpy.platform_tuple}/lag.so"
        )
        archive.writestr("modelDescription.xml", description(version))
    return folder / "lag.fmu"


def description(version):
    if version == 2:
        token, line = (
            "guid",
            '<ScalarVariable name="{}" {} valueReference="{ref}"><Real {}/></ScalarVariable>',
        )
        structure = (
            '<Outputs><Unknown index="3"/></Outputs><InitialUnknowns><Unknown index="3"/></InitialUnknowns>'
        )
        time = ""
    else:
        token, line = "instantiationToken", '<Float64 name="{}" {} valueReference="{ref}" {}/>'
        structure = '<Output valueReference="2"/><InitialUnknown valueReference="2"/>'
        time = '<Float64 name="time" causality="independent" valueReference="9"/>'
    variables = "".join(line.format(*each, ref=ref) for ref, each in enumerate(VARIABLES))
    return (
        f'<fmiModelDescription fmiVersion="{version}.0" modelName="lag" {token}="lag">'
        f'<CoSimulation modelIdentifier="lag"/><ModelVariables>{variables}{time}</ModelVariables>'
        f"<ModelStructure>{structure}</ModelStructure></fmiModelDescription>"
    )
