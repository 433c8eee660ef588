"""Numbers and tables, as people like to read them."""

from collections.abc import Iterable, Mapping, Sequence

from rich import box
from rich.cells import cell_len
from rich.console import Console, ConsoleOptions, RenderResult
from rich.table import Table


def figure(value: float | None) -> str:
    """Four significant digits."""
    if value is None:
        return "-"
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e7 else f"{value:#.4g}".removesuffix(".")


def each_state(values: Mapping[str, float | None]) -> str:
    """Such as "angle 0.1200, speed 3.100"."""
    return ", ".join(f"{name} {figure(value)}" for name, value in values.items())


def spread(value: float | None, error: float | None) -> str:
    """A standard error as a share, to follow a figure. One under half a percent is left out."""
    return f" ±{error / value:3.0%}" if value and error and error >= 0.005 * value else ""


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


class _Table(Table):
    """One that is too wide for the terminal is shown in parts, so that no word or number is split."""

    keys = 1
    """The columns that each part repeats."""

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        widths = [
            1 + max(cell_len(line) for cell in (c.header, *c.cells) for line in str(cell).split("\n")) + 1
            for c in self.columns
        ]
        parts: list[list[int]] = [[]]
        for place in range(self.keys, len(widths)):
            too_wide = (
                sum(widths[: self.keys]) + sum(widths[each] for each in (*parts[-1], place))
                > options.max_width + 2
            )
            if parts[-1] and too_wide and self.columns[place].justify == "right":
                parts.append([])
            parts[-1].append(place)
        if len(parts) == 1:
            yield from super().__rich_console__(console, options)
            return
        for part in parts:
            columns = [self.columns[place] for place in (*range(self.keys), *part)]
            words = [place for place, column in enumerate(columns) if column.justify == "left"]
            yield from [""] * (part is not parts[0])
            cells = zip(*([str(cell) for cell in column.cells] for column in columns), strict=True)
            yield table([str(column.header) for column in columns], cells, words, keys=len(columns))


def table(
    headings: Sequence[str], rows: Iterable[Sequence[str]], words: Sequence[int] = (0,), keys: int = 1
) -> Table:
    """Columns are numbers, set to the right, except those listed in `words`.

    The first `keys` say which row it is.
    """
    result = _Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
    result.keys = keys
    for index, heading in enumerate(headings):
        result.add_column(heading, justify="left" if index in words else "right", overflow="fold")
    for row in rows:
        result.add_row(*row)
    return result


def printable(text: str) -> str:
    """With control characters spelled out, so that none can start a line or steer the terminal."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)
