"""Run a tutorial in an empty folder, and copy its pictures into the manual.

`run_tutorial.py docs/tutorials/nowcast.md`
"""

import contextlib
import shutil
import sys
import tempfile
from pathlib import Path

import jupytext

tutorial = Path(sys.argv[1]).resolve()
cells = [cell.source for cell in jupytext.read(tutorial).cells if cell.cell_type == "code"]
with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
    exec("\n".join(cells))  # in __main__, as in a notebook
    for picture in Path().glob("*.png"):
        shutil.copy(picture, tutorial.parent)
