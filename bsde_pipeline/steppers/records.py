"""Plain records as JSON text, to the last bit."""

import dataclasses
import json
from collections.abc import Iterable
from typing import Any

import numpy as np

_KIND, _ARRAY = "kind", "array"


def written(value: Any) -> str:
    """Of tuples, named tuples, data classes, arrays and numbers. A field that no comparison reads is left out."""
    return json.dumps(_plain(value), separators=(",", ":"))


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return {_ARRAY: value.tolist()} if value.ndim else value.item()
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value) if field.compare]
    elif isinstance(value, tuple):
        if not hasattr(value, "_fields"):
            return [*map(_plain, value)]
        names = list(value._fields)
    else:
        return value
    return {_KIND: type(value).__name__, "fields": {name: _plain(getattr(value, name)) for name in names}}


def read(text: str, kinds: Iterable[type]) -> Any:
    """It builds no class but those of `kinds`, and raises KeyError, TypeError or ValueError for any other text."""
    known = {kind.__name__: kind for kind in kinds}

    def built(value: Any) -> Any:
        if isinstance(value, list):
            return tuple(map(built, value))
        if not isinstance(value, dict):
            return value
        if _ARRAY in value:
            return np.array(value[_ARRAY])
        return known[value[_KIND]](**{name: built(field) for name, field in dict(value["fields"]).items()})

    return built(json.loads(text))
