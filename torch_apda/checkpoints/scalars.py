"""Between the run's dataclasses and the format's flat `"section.field"` values."""

import dataclasses
import re
import typing
from collections.abc import Iterator
from enum import Enum
from typing import Any

from torch_apda.run import SavedPoint

Scalars = dict[str, Any]


def places(*records: Any) -> Iterator[tuple[str, Any, str]]:
    """Each key, with the record and the field that hold it, in these and their parts."""
    for record in records:
        section = "_".join(re.findall("[A-Z][^A-Z]*", type(record).__name__)).lower()
        for name in (field.name for field in dataclasses.fields(record)):
            value = getattr(record, name)
            parts = value if isinstance(value, list) else [value]
            if any(map(dataclasses.is_dataclass, parts)):
                yield from places(*parts)
            elif not isinstance(value, SavedPoint):  # whose tensors are in the state
                yield f"{section}.{name}", record, name


def read(*records: Any) -> Scalars:
    scalars = {}
    for key, record, name in places(*records):
        value = getattr(record, name)
        if isinstance(value, dict):  # records by parameter
            value = [[index, read(item)] for index, item in value.items()]
        scalars[key] = value.value if isinstance(value, Enum) else value
    return scalars


def write(scalars: Scalars, *records: Any) -> None:
    """Fill new records. A field that was not saved keeps its default."""
    for key, record, name in places(*records):
        if key not in scalars:
            continue
        default, value = getattr(record, name), scalars[key]
        if isinstance(default, dict):
            _, kind = typing.get_args(typing.get_type_hints(type(record))[name])
            for index, item in value:
                write(item, default.setdefault(index, kind()))
        else:
            is_converted = isinstance(default, tuple | list | Enum)
            setattr(record, name, type(default)(value) if is_converted else value)
