"""Between the steppers' dataclasses and the format's flat `"section.key"` values."""

import dataclasses
import typing
from collections.abc import Iterator
from typing import Any

from torch_apda.checkpoints.format import SCALARS

Scalars = dict[str, Any]


def places(*records: Any) -> Iterator[tuple[str, Any, str]]:
    """Each key, with the record and the attribute that hold it, in these and their parts."""
    for record in records:
        section, keys = SCALARS[type(record)]
        for key in keys.split():
            name, _, attribute = key.partition("=")
            yield f"{section}.{name}", record, attribute or name
        yield from places(*filter(dataclasses.is_dataclass, vars(record).values()))


def read(*records: Any) -> Scalars:
    scalars = {}
    for key, record, attribute in places(*records):
        value = getattr(record, attribute)
        if isinstance(value, dict):  # records by parameter
            value = [[index, read(item)] for index, item in value.items()]
        scalars[key] = value
    return scalars


def write(scalars: Scalars, *records: Any) -> None:
    """Fill new records. A field that was not saved keeps its default."""
    for key, record, attribute in places(*records):
        if key not in scalars:
            continue
        default, value = getattr(record, attribute), scalars[key]
        if isinstance(default, dict):
            _, kind = typing.get_args(typing.get_type_hints(type(record))[attribute])
            for index, item in value:
                write(item, default.setdefault(index, kind()))
        else:
            is_sequence = isinstance(default, tuple | list)
            setattr(record, attribute, type(default)(value) if is_sequence else value)
