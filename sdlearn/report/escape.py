"""Users' text stays text in every format."""

from __future__ import annotations

import re
import unicodedata

_GREEK = {
    letter: (str.title if letter.isupper() else str.lower)(
        unicodedata.name(letter).split()[-1].replace("LAMDA", "LAMBDA")
    )
    for letter in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"
}
_LATEX = str.maketrans(
    {
        **{character: "\\" + character for character in "&%$#_{}"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\`{}",
        # After a line break these would be read as its arguments.
        "[": "{[}",
        "]": "{]}",
        "*": "{*}",
        "≥": r"$\geq$",
        "≤": r"$\leq$",
        "−": "$-$",
        "≠": r"$\neq$",
        "≈": r"$\approx$",
        "∞": r"$\infty$",
        **{letter: f"$\\{name}$" for letter, name in _GREEK.items()},
        **{digit: rf"\textsubscript{{{k}}}" for k, digit in enumerate("₀₁₂₃₄₅₆₇₈₉")},
        **{digit: rf"\textsuperscript{{{k}}}" for k, digit in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
    }
)
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*(e[-+]?\d+)?|inf)")

_INTERVAL = re.compile(rf"{_NUMBER.pattern} \({_NUMBER.pattern}(( to |, ){_NUMBER.pattern})?\)")


def one_line(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f]+", " ", text)


def is_number(text: str) -> bool:
    return bool(_NUMBER.fullmatch(text))


def latex(text: str) -> str:
    return one_line(text).translate(_LATEX).replace("--", "-{}-")


def latex_number(text: str) -> str:
    """A cell of ours, with a real minus sign."""
    if not is_number(text) and not _INTERVAL.fullmatch(text):
        return latex(text)
    return text.replace("-", "$-$").replace("inf", r"$\infty$").replace("$$", "")


def csv(text: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running the cell as a formula."""
    text = one_line(text)
    runs = text.lstrip().startswith(("=", "+", "-", "@")) and not is_number(text)
    return "'" + text if runs else text


def mathtext(text: object) -> str:
    """For matplotlib, which reads text between dollar signs as mathematics."""
    return str(text).replace("$", r"\$")
