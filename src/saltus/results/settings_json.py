"""The settings of a result, and of the methods among them, as JSON.

A tuple is a JSON list. Whatever else JSON lacks is an object whose one key says what it is.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from saltus.errors import ModelError, unknown_name
from saltus.method import METHODS, Method
from saltus.network import serial
from saltus.network.network import Network


def encode(value: Any) -> Any:
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, np.generic):
        return encode(value.item())
    if isinstance(value, tuple):
        return [encode(item) for item in value]
    if isinstance(value, list):
        return {"list": encode(tuple(value))}
    if isinstance(value, np.ndarray | jax.Array):
        return {"array": encode(value.tolist())}
    if isinstance(value, Mapping):
        return {"dict": encode(tuple(value.items()))}
    if isinstance(value, complex):
        return {"complex": [value.real, value.imag]}
    if isinstance(value, Network):
        return {"network": serial.to_json(value)}
    if isinstance(value, Method):
        names = [field.name for field in dataclasses.fields(value) if field.init]
        return {"method": [type(value).__name__, {k: encode(getattr(value, k)) for k in names}]}
    raise ModelError(
        f"the setting {value!r} cannot be saved: a file holds only numbers, text, methods, and "
        "tuples, lists and dicts of them. Use to_xarray().to_netcdf(path) to keep the arrays."
    )


def decode(item: Any) -> Any:
    match item:
        case list():
            return tuple(map(decode, item))
        case {"list": items}:
            return list(decode(items))
        case {"array": items}:
            return np.array(decode(items))
        case {"dict": pairs}:
            return dict(decode(pairs))
        case {"complex": parts}:
            return complex(*parts)
        case {"network": text}:
            return serial.from_json(text)
        case {"method": [name, values]}:
            return rebuild(METHODS, "method", name, {k: decode(v) for k, v in values.items()})
        case dict():
            raise ValueError(f"unknown kind of setting {list(item)}")
    return item


def rebuild(classes: Mapping[str, Any], kind: str, name: str, values: Mapping[str, Any]) -> Any:
    """An instance of a registered dataclass. The fields that `values` lacks take their defaults."""
    advice = "Upgrade saltus, or import the module that defines it."
    if name not in classes:
        raise ModelError(f"{unknown_name(name, classes, kind)} {advice}")
    known = [field.name for field in dataclasses.fields(classes[name])]
    for field in values:
        if field not in known:
            raise ModelError(f"this version's {name} has no field {field!r}. {advice}")
    return classes[name](**values)
