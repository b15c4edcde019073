"""The standard experiments, which ship with the package."""

import re
from pathlib import Path

from stochpop.core.errors import InputError, check_choice
from stochpop.core.files import replace_file, writing

# A wheel has them inside the package, and a checkout beside it.
_PACKAGE = Path(__file__).parents[1]
_HOME = (
    _PACKAGE / "experiments"
    if (_PACKAGE / "experiments").is_dir()
    else _PACKAGE.parent / "experiments"
)


def standard_experiments() -> dict[str, str]:
    """Each file's name, with its first line as a description."""
    files = sorted(file for file in _HOME.iterdir() if file.suffix in (".py", ".toml"))
    return {file.name: file.read_text("utf-8").partition("\n")[0].strip('#" ') for file in files}


def copy_experiment(name: str, folder: Path, overwrite: bool) -> list[Path]:
    """With the data that it names. A name with no ending takes its script and its TOML file."""
    known = standard_experiments()
    check_choice("experiment", name, [*dict.fromkeys(Path(it).stem for it in known), *known])
    names = [each for each in known if name in (each, Path(each).stem)]
    text = "".join((_HOME / each).read_text("utf-8") for each in names)
    names += [it for it in dict.fromkeys(re.findall(r"\w+\.csv", text)) if (_HOME / it).exists()]
    contents = {folder / each: (_HOME / each).read_bytes() for each in names}
    for file, content in contents.items():
        if file.exists() and not overwrite and file.read_bytes() != content:
            raise InputError(f"{file} exists; choose another --out, or add --overwrite.")
    with writing("the experiment", folder):
        folder.mkdir(parents=True, exist_ok=True)
        for file, content in contents.items():
            replace_file(file, content)
    return list(contents)
