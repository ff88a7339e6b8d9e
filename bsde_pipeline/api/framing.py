"""Keep a solver's result in the user's terms: with time running the user's way, and with the coordinates' names."""

from collections.abc import Mapping
from typing import Any

from bsde_pipeline.problem.frame import Frame
from bsde_pipeline.protocols.archive import Archive, Layout, Rows, Shelf, Variable


def worded_report(frame: Frame, report: Mapping[str, Any]) -> dict[str, Any]:
    """The report of a run, or of one of its points."""
    texts = {key: [*map(frame.worded, report[key])] for key in ("notes", "warnings") if key in report}
    points = {"points": [worded_report(frame, point) for point in report["points"]]} if "points" in report else {}
    return {**report, **texts, **points}


class Framed:
    """An archive as the grid solver sees it, around one that holds the dataset as the user sees it."""

    def __init__(self, archive: Archive, frame: Frame) -> None:
        self._archive, self._frame, self._last = archive, frame, 0

    @property
    def durable(self) -> bool:
        return self._archive.durable

    @property
    def settled(self) -> bool:
        return self._archive.settled

    def shows(self, key: str) -> bool:
        return self._archive.shows(key)

    def shelf(self, name: str) -> Shelf:
        return self._archive.shelf(name)

    def publish(self, layout: Layout) -> None:
        frame, attributes = self._frame, dict(layout.attributes)
        names = {f"x{axis}": name for axis, name in enumerate(frame.names)}
        variables = {
            names.get(name, name): variable._replace(
                dimensions=tuple(names.get(old, old) for old in variable.dimensions)
            )
            for name, variable in layout.variables.items()
        }
        if frame.steady:  # The solver's last time holds only its start.
            for name, variable in variables.items():
                if variable.dimensions[:1] == ("time",):
                    values = None if variable.values is None else variable.values[:1]
                    variables[name] = variable._replace(shape=(1, *variable.shape[1:]), values=values)
        if frame.forward:
            times = frame.shown(variables["time"].values)[::-1]
            variables["time"], self._last = Variable(("time",), times.shape, times), len(times) - 1
            attributes["breaks"] = {
                name: frame.shown(dates)[::-1].tolist() if isinstance(dates, list) else dates
                for name, dates in attributes["breaks"].items()
            }
        if frame.calendar.start:
            variables["date"] = variables["time"]._replace(values=frame.calendar.dates(variables["time"].values))
            attributes |= {} if frame.steady else {"horizon_date": frame.when(frame.horizon)}
        self._archive.publish(Layout(layout.key, variables, attributes, frame.forward))

    def _position(self, index: int) -> int:
        return self._last - index if self._frame.forward else index

    def read(self, index: int) -> Rows | None:
        return None if self._frame.steady and index else self._archive.read(self._position(index))

    def commit(self, index: int, rows: Rows) -> None:
        if not (self._frame.steady and index):
            self._archive.commit(self._position(index), rows)

    def finish(self, status: str, report: Mapping[str, Any], values: Mapping[str, Any]) -> None:
        self._archive.finish(status, worded_report(self._frame, report), values)
