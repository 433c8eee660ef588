"""A table of text as a LaTeX tabular, with the rules of booktabs."""

from collections.abc import Collection, Sequence

_SPELLED = {ord(char): f"\\{char}" for char in "&%$#_{}"} | str.maketrans(
    {
        "\\": r"\textbackslash{}",
        "^": r"\textasciicircum{}",
        "~": r"\textasciitilde{}",
        "|": r"\textbar{}",
        "<": "$<$",
        ">": "$>$",
        "±": r"$\pm$",
        "[": "{[}",  # a row that began with one would be an argument of the line before
        "*": "{*}",
        "\n": " ",
        "\r": " ",
    }
)


def tabular(headings: Sequence[str], rows: Sequence[Sequence[str]], words: Collection[int]) -> str:
    """Columns are numbers, set to the right, except those listed in `words`."""
    columns = "".join("l" if place in words else "r" for place in range(len(headings)))
    head, *body = (" & ".join(cell.translate(_SPELLED) for cell in row) + r" \\" for row in (headings, *rows))
    lines = [rf"\begin{{tabular}}{{{columns}}}", r"\toprule", head, r"\midrule", *body, r"\bottomrule"]
    return "\n".join([*lines, r"\end{tabular}", ""])
