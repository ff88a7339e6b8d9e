"""The command that writes a first problem file."""

import shlex
from importlib import resources
from pathlib import Path
from typing import Annotated

import typer

from bsde_pipeline.errors import InputError, printable, shorten, suggest
from bsde_pipeline.storage.files import whole_file

LIST = "list"


def init(
    file: Annotated[
        Path | None, typer.Argument(metavar="[FILE]", help="By default problem.toml, or NAME.toml.")
    ] = None,
    example: Annotated[str | None, typer.Option(metavar="NAME", help="Write this worked problem.")] = None,
    show_list: Annotated[bool, typer.Option("--list", help="List the worked problems.")] = False,
) -> None:
    """Write a commented problem file to start from, or one of the worked problems."""
    if show_list or example == LIST:
        for name, text in _examples().items():
            print(f"{name:<18} {shorten(_summary(text), 100)}".rstrip())
        return
    if example is None:
        file = file or Path("problem.toml")
        text = resources.files(__package__).joinpath("starter.toml").read_text("utf-8").replace("FILE", _shown(file))
        following = f"Edit it, then run: bsde solve {_shown(file)} --store result.zarr"
    else:
        known, name = _examples(), example.strip().lower().removesuffix(".toml").replace("-", "_")
        if name not in known:
            guess = suggest(name, known).partition("Known")[0]
            raise InputError(
                f"--example: there is no '{printable(shorten(example))}'. {guess}Known: {', '.join(known)}."
            )
        file, text = file or Path(f"{name}.toml"), known[name]
        following = f"To see how it would be solved, run: bsde check {_shown(file)}"
    with whole_file(file, replace=False) as draft:
        draft.write_text(text, encoding="utf-8")
    print(f"Wrote {file}. {following}")


def _examples() -> dict[str, str]:
    """The folder is a link to the problems that the calibration solves, and a wheel holds their copies."""
    files = sorted(resources.files(__package__).joinpath("examples").iterdir(), key=lambda file: file.name)
    return {file.name.removesuffix(".toml"): file.read_text("utf-8") for file in files if file.name.endswith(".toml")}


def _summary(text: str) -> str:
    """The first sentence of a file's opening comment."""
    return text.partition("\n")[0].lstrip("# ").partition(". ")[0].rstrip(".") if text.startswith("#") else ""


def _shown(file: Path) -> str:
    return shlex.quote(str(file)) if str(file).isprintable() else "FILE"
