"""Record this version's interface and seeded results in tests/release, to hold later ones to them.

.venv/bin/python -m scripts.pin_release
"""

import json
import tempfile
from pathlib import Path

import stochpop as sp
from tests.release import seeded, surface


def reported(task):
    with tempfile.TemporaryDirectory() as folder:
        return surface.reported(task, Path(folder))


def main():
    file = Path(seeded.__file__).with_name(f"{sp.__version__}.json")
    if file.exists():
        raise SystemExit(f"{file.name} exists, and what was released is never written again.")
    sections = {
        "calls": surface.calls(),
        "attributes": surface.attributes(),
        "parameters": surface.parameter_names(),
        "flags": surface.flags(),
        "reports": {task: reported(task) for task in surface.REPORTS},
        "seeded": {name: seeded.results_of(name) for name in seeded.PROGRAMS},
    }
    # One entry to a line, so that the file can be read and searched.
    lines = [f'"version": "{sp.__version__}"']
    for section, entries in sections.items():
        rows = ",\n".join(f"  {json.dumps(key)}: {json.dumps(it)}" for key, it in entries.items())
        lines.append(f'"{section}": {{\n{rows}\n}}')
    file.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
