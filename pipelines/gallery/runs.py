"""The entries of the gallery by name."""

from pipelines.batches import Run
from pipelines.entries import Entry, judged
from pipelines.gallery import biology, control, finance, hazards, physics, references

FIELDS = {
    module.__name__.rpartition(".")[2]: module.ENTRIES for module in (finance, physics, biology, control, hazards)
}
FILES = "files"


def labels() -> list[tuple[str, str]]:
    """The field and the name of every entry."""
    written = [(field, make.__name__) for field, entries in FIELDS.items() for make in entries]
    return [*written, *((FILES, name) for name in references.names())]


def entry_of(field: str, name: str) -> Entry:
    return references.entry(name) if field == FILES else next(make for make in FIELDS[field] if make.__name__ == name)()


def run(field: str, name: str) -> Run:
    entry = entry_of(field, name)
    return judged(entry, Run(field, name, entry.command, entry.problem.dimension))
