"""The exported C, for processors other than this one."""

from pathlib import Path

import pytest

from farstate import examples
from tests.rigs.boards import AVR, TWO_STATES, on_cortex_m, size_of
from tests.rigs.firmware import STRICT, call, export, needs, sources

pytestmark = pytest.mark.programs
ARDUINO = Path("/usr/share/arduino/hardware/arduino/avr")
SCENARIOS = pytest.mark.parametrize(
    "scenario",
    [TWO_STATES, examples.path("smart-sensor"), examples.path("motor")],
    ids=["compact", "acks", "gains"],
)


@needs("arm-none-eabi-gcc", "qemu-system-arm")
@SCENARIOS
@pytest.mark.parametrize("doubles", [False, True])
def test_the_self_test_passes_on_a_cortex_m(scenario, doubles, tmp_path):
    export(scenario, tmp_path, doubles=doubles)
    assert on_cortex_m(tmp_path).strip() == "PASSED"


@needs("avr-gcc")
def test_two_states_fit_4_kb_and_128_bytes_of_an_atmega328(tmp_path):
    export(TWO_STATES, tmp_path)
    size = size_of(tmp_path, AVR)
    assert size.flash <= 4096 and size.state + size.packet <= 128


@needs("avr-gcc")
@pytest.mark.skipif(not ARDUINO.is_dir(), reason="needs Debian's arduino-core-avr")
@SCENARIOS
def test_the_sketch_builds_for_an_uno(scenario, tmp_path):
    export(scenario, tmp_path)
    call(tmp_path, *AVR, *STRICT, "-c", *sources(tmp_path))
    core = ARDUINO / "cores/arduino"
    board = [
        "-mmcu=atmega328p",
        "-Os",
        "-DF_CPU=16000000L",
        f"-I{core}",
        f"-I{ARDUINO / 'variants/standard'}",
    ]
    used = [
        "wiring.c",
        "wiring_analog.c",
        "hooks.c",
        "main.cpp",
        "HardwareSerial.cpp",
        "HardwareSerial0.cpp",
        "Print.cpp",
        "abi.cpp",
    ]
    sketch = ["sensor.c", "-x", "c++", "-include", "Arduino.h", "sketch.ino"]
    lean = ["-w", "-std=gnu++11", "-ffunction-sections", "-fdata-sections", "-Wl,--gc-sections"]
    call(
        tmp_path / "sketch",
        "avr-gcc",
        *board,
        *lean,
        *(core / name for name in used),
        *sketch,
        "-o",
        "sketch.elf",
    )


@needs("avr-gcc")
def test_doubles_do_not_build_where_they_are_only_floats(tmp_path):
    export(TWO_STATES, tmp_path, doubles=True)
    with pytest.raises(AssertionError, match="doubles_must_have_64_bits"):
        call(tmp_path, *AVR, "-c", "sensor.c")
