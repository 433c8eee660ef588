"""Option strings of Linux's netem, translated into the keys of a [channel.*] table."""

import re
from collections import deque
from collections.abc import Callable
from typing import Any

from channel_emulator.delay import Uniform
from runtime.errors import InputError, located, suggest
from runtime.units import TIME_UNITS, bits_per_second, quantity, seconds

_TIME_UNITS = TIME_UNITS | {"sec": 1.0, "secs": 1.0, "msec": 1e-3, "msecs": 1e-3, "usec": 1e-6, "usecs": 1e-6}
_NUMERIC = re.compile(r"[-+.0-9]")
_ALIASES = {"latency": "delay", "drop": "loss"}
_UNSUPPORTED = {
    "distribution": 'put it straight after the jitter, as in "delay 40ms 10ms distribution normal"',
    "reorder": 'jitter reorders packets, as in "delay 40ms 30ms"',
    "gap": 'jitter reorders packets, as in "delay 40ms 30ms"',
    "slot": "use rate, or replay a trace",
    "ecn": "UDP payloads carry no congestion mark",
    "seed": "use --seed, or seed in the scenario",
}


def parse_netem(text: str) -> dict[str, Any]:
    words = deque(text.lower().split())
    settings: dict[str, Any] = {}
    while words:
        option = _ALIASES.get(words[0], words[0])
        words.popleft()
        if option in _UNSUPPORTED:
            raise InputError(f"{option} is not supported: {_UNSUPPORTED[option]}")
        if option not in _OPTIONS:
            raise InputError(f"unknown option {option!r}; {suggest(option, _OPTIONS)}")
        if option in settings:
            raise InputError(f"{option} is given twice")
        with located(option):
            settings[option] = _OPTIONS[option](words)
    return settings


def _values(words: deque[str], most: int, example: str) -> list[str]:
    values = []
    while words and _NUMERIC.match(words[0]):
        values.append(words.popleft())
    if not 1 <= len(values) <= most:
        found = " ".join(values) or (words[0] if words else "")
        raise InputError(f'expected something like "{example}", found {found!r}')
    return values


def _percent(word: str) -> float:
    value = quantity(word, {"%": 0.01, "": 0.01})
    if value is None or value > 1:
        raise InputError(f"expected a percentage from 0% to 100%, found {word!r}")
    return value


def _time(word: str) -> float:
    value = quantity(word, _TIME_UNITS)
    if value is None and word != "0":
        raise InputError(f'expected a time with a unit, such as "40ms", found {word!r}')
    return seconds(value or 0)


def _refuse_correlation(extra: list[str], remedy: str) -> None:
    if extra and _percent(extra[0]):
        raise InputError(
            f"a correlation is not supported, since netem's formula for it distorts the result; {remedy}"
        )


def _chance(words: deque[str]) -> float:
    chance, *extra = _values(words, 2, "1%")
    _refuse_correlation(extra, "leave it out")
    return _percent(chance)


def _loss(words: deque[str]) -> dict[str, Any]:
    model = words.popleft() if words and words[0] in ("random", "gemodel", "state") else "random"
    if model == "random":
        chance, *extra = _values(words, 2, "10%")
        _refuse_correlation(extra, 'for bursts use gemodel, as in "loss gemodel 5% 40%"')
        return {"kind": "bernoulli", "p": _percent(chance)}
    if model == "gemodel":
        given = [_percent(word) for word in _values(words, 4, "gemodel 5% 40%")]
        names = ("fail", "recover", "loss_bad", "loss_good")
        return {"kind": "markov", "start": "good", "recover": 1 - given[0]} | dict(
            zip(names, given, strict=False)
        )
    given = [_percent(word) for word in _values(words, 5, "state 5% 40%")]
    return {"kind": "four-state", "p31": 1 - given[0]} | dict(
        zip(("p13", "p31", "p32", "p23", "p14"), given, strict=False)
    )


def _delay(words: deque[str]) -> dict[str, Any] | Uniform:
    values = _values(words, 3, "40ms 10ms")
    _refuse_correlation(values[2:], "a delay table in a scenario has a correlation that does not")
    time, jitter = _time(values[0]), _time(values[1]) if values[1:] else 0.0
    shape = "uniform"
    if words and words[0] == "distribution":
        words.popleft()
        shape = words.popleft() if words else ""
        if shape not in ("uniform", "normal"):
            raise InputError(
                f"expected the distribution uniform or normal, found {shape!r}; "
                'a scenario can have delay = { kind = "pareto", min = "10ms", shape = 3 }'
            )
        if not jitter:
            raise InputError('a distribution needs jitter, as in "delay 40ms 10ms distribution normal"')
    if shape == "normal":
        return {"kind": "normal", "mean": time, "std": jitter}
    if not jitter:
        return {"kind": "fixed", "value": time}
    # The lower end may be negative, which a user's own table may not. Such draws mean no delay.
    return Uniform.model_construct(min=time - jitter, max=time + jitter)


def _rate(words: deque[str]) -> float:
    (rate,) = _values(words, 1, "250kbit")
    return bits_per_second(rate + "bit" if rate[-1].isdigit() else rate)


def _limit(words: deque[str]) -> int:
    (limit,) = _values(words, 1, "1000")
    if not re.fullmatch("[0-9]{1,9}", limit):
        raise InputError(f"expected a number of packets, found {limit!r}")
    return int(limit)


_OPTIONS: dict[str, Callable[[deque[str]], Any]] = {
    "loss": _loss,
    "delay": _delay,
    "duplicate": _chance,
    "corrupt": _chance,
    "rate": _rate,
    "limit": _limit,
}
