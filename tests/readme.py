"""Run the README's example, as ``make demo`` does."""

import re
import textwrap
from pathlib import Path

README = Path(__file__).parent.parent / "README.rst"


def block(language):
    pattern = rf"^\.\. code-block:: {language}\n\n((?:    .*\n|\n)+)"
    return textwrap.dedent(re.search(pattern, README.read_text("utf-8"), re.MULTILINE)[1])


def run_example():
    exec(block("python"), {})


if __name__ == "__main__":
    run_example()
