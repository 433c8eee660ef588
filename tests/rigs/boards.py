"""Exported C on an emulated Cortex-M, and built for an ATmega328.

`python -m tests.rigs.boards` prints the sizes that the manual gives.
"""

import re
import tempfile
from pathlib import Path
from typing import NamedTuple

from tests.rigs.firmware import STRICT, call, export, sources

TWO_STATES = """
model = { preset = "trend", dt = 60, Q = 1e-9, R = 0.01 }
sensor.send = "estimate"
sensor.trigger = { kind = "threshold", level = 0.04, weight = [1, 0], max_silence = 60 }
transport.packets = "compact"
"""
CORTEX = ["arm-none-eabi-gcc", "-mcpu=cortex-m0plus", "-mthumb", "-Os", "-std=c99"]
AVR = ["avr-gcc", "-mmcu=atmega328p", "-Os", "-std=c99"]
_VECTORS = """
void _start(void);
__attribute__((section(".vectors"), used))
static void (*const vectors[])(void) = {(void (*)(void))0x20100000, _start};
"""


class Size(NamedTuple):
    """In bytes, without the compiler's floating-point routines."""

    flash: int
    state: int
    """The struct, and any data that the code keeps in RAM."""
    packet: int
    stack: int
    """At its deepest."""


def on_cortex_m(folder):
    """What the self-test prints, built for an M0+ and run on QEMU's MPS2 board."""
    (folder / "vectors.txt").write_text(_VECTORS)
    layout = ["--specs=rdimon.specs", "-Wl,--section-start=.vectors=0"]
    files = ["selftest.c", *sources(folder), "-x", "c", "vectors.txt"]
    call(folder, *CORTEX, *STRICT, *layout, *files, "-o", "selftest.elf", "-lm")
    return call(
        folder,
        "qemu-system-arm",
        "-M",
        "mps2-an385",
        "-nographic",
        "-semihosting",
        "-kernel",
        "selftest.elf",
        input="",
    )


def size_of(folder, compiler):
    tools = compiler[0].removesuffix("gcc")
    (folder / "sizes.txt").write_text('#include "sensor.h"\nfarstate_sensor sensor;\n')
    call(folder, *compiler, *STRICT, "-ffunction-sections", "-fstack-usage", "-c", "sensor.c")
    call(folder, *compiler, "-fno-common", "-x", "c", "-c", "sizes.txt")
    text, data, bss = map(int, call(folder, f"{tools}size", "sensor.o").splitlines()[1].split()[:3])
    state = int(call(folder, f"{tools}size", "sizes.o").splitlines()[1].split()[2])
    copied = re.findall(r"^\.rodata\S* +(\d+)", call(folder, f"{tools}size", "-A", "sensor.o"), re.M)
    packet = int(re.search(r"_LONGEST_PACKET (\d+)", (folder / "sensor.h").read_text())[1])
    in_ram = data + bss + sum(map(int, copied)) * (compiler is AVR)
    return Size(text + data, state + in_ram, packet, _deepest(folder, tools))


def _deepest(folder, tools):
    frames = {
        name.split(".")[0]: int(size)
        for name, size in re.findall(r":([\w.]+)\t(\d+)", (folder / "sensor.su").read_text())
    }
    callees = {}
    for section in call(folder, f"{tools}objdump", "-r", "sensor.o").split("RELOCATION RECORDS FOR [.text.")[
        1:
    ]:
        name, *named = re.findall(r"^\w+|(?<=\.text\.)\w+|\w+$", section, re.M)
        callees[name] = {*named} & frames.keys() - {name}

    def depth(name):
        return frames[name] + max(map(depth, callees.get(name, ())), default=0)

    return depth("farstate_sensor_step")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as where:
        export(TWO_STATES, where)
        for each in (AVR, CORTEX):
            print(each[0], size_of(Path(where), each))
