"""Write the stored fits of the current format: ``python -m tests.storage.write_current_format``.

Run it only while that format is unreleased. Once users hold such files, these stand for theirs.
"""

import json
from pathlib import Path

from tests import fits
from unifinf.storage.files import FORMAT


def write(folder):
    folder.mkdir(exist_ok=True)
    expected = {}
    for name in fits.STORED:
        res = fits.fit(name)
        res.save(folder / f"{name}.unifinf")
        expected[name] = [float(value) for value in fits.figures(res)]
    (folder / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")


if __name__ == "__main__":
    write(Path(__file__).parents[1] / "data" / f"format{FORMAT}")
