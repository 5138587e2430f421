"""Run the code in the manual's tutorials, and keep the plots that it saves.

python pipelines/tutorials.py [NAME ...]
"""

import contextlib
import re
import shlex
import shutil
import sys
import tempfile
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt

from daskmem.command.cli import main as command

TUTORIALS = Path(__file__).parents[1] / "docs" / "tutorials"
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.DOTALL | re.MULTILINE)


def run_command(line: str) -> None:
    """As a shell would, but in this process."""
    name, *words = shlex.split(line)
    assert name == "daskmem", line
    try:
        command(
            [str(own) for word in words for own in (sorted(Path().glob(word)) if "*" in word else [word])]
        )
    except SystemExit as stop:
        assert not stop.code, line


def run_page(text: str) -> dict:
    """Run its Python and shell blocks in the current folder, and return the variables that they made."""
    matplotlib.use("agg")
    variables: dict = {}
    for language, code in BLOCK.findall(text):
        if language == "python":
            exec(code, variables)
        for line in code.splitlines() if language == "sh" else ():
            run_command(line)
    plt.close("all")
    return variables


if __name__ == "__main__":
    (figures := TUTORIALS / "figures").mkdir(exist_ok=True)
    for page in [TUTORIALS / f"{name}.md" for name in sys.argv[1:]] or sorted(TUTORIALS.glob("*.md")):
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            run_page(page.read_text(encoding="utf-8"))
            for plot in Path().glob("*.png"):
                shutil.copy(plot, figures)
