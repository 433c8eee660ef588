"""Numbers and tables, as people like to read them."""

from collections.abc import Iterable, Mapping, Sequence

from rich import box
from rich.table import Table


def figure(value: float | None) -> str:
    """Four significant digits."""
    if value is None:
        return "-"
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e7 else f"{value:#.4g}".removesuffix(".")


def ratio(value: float | None) -> str:
    return f"{value:.2f}" if value is not None and value < 100 else figure(value)


def duration(seconds: float) -> str:
    for unit, size in (("s", 1.0), ("ms", 1e-3)):
        if seconds >= size:
            return f"{float(f'{seconds / size:.3g}'):g} {unit}"
    return f"{seconds * 1e6:.0f} us" if seconds else "0 s"


def counted(number: int, thing: str) -> str:
    return f"{number:,} {thing}{'' if number == 1 else 's'}"


def reasons(counts: Mapping[str, int]) -> str:
    """Such as "12 too late, 3 duplicate"."""
    ranked = sorted(counts.items(), key=lambda item: -item[1])
    return ", ".join(f"{count:,} {reason.replace('_', ' ')}" for reason, count in ranked if count)


def table(headings: Sequence[str], rows: Iterable[Sequence[str]], words: Sequence[int] = (0,)) -> Table:
    """Columns are numbers, set to the right, except those listed in `words`."""
    result = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
    for index, heading in enumerate(headings):
        result.add_column(heading, justify="left" if index in words else "right", overflow="fold")
    for row in rows:
        result.add_row(*row)
    return result


def printable(text: str) -> str:
    """With control characters spelled out, so that none can start a line or steer the terminal."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)
