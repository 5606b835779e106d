"""The base of everything that can be passed as `method=`."""

import dataclasses
from typing import Any, ClassVar

from saltus.errors import ModelError

METHODS: dict[str, type["Method"]] = {}
"""Every method class by name, so that a saved result can rebuild the method it used."""


@dataclasses.dataclass(frozen=True)
class Method:
    """A level of description. Subclasses are frozen dataclasses of their own settings."""

    whole_counts: ClassVar[bool] = True
    """Whether initial counts must be whole numbers."""

    def __init_subclass__(cls) -> None:
        METHODS[cls.__name__] = cls

    def check_positive(self, *settings: str) -> None:
        """Refuse any of the named settings that is neither None nor a finite positive number."""
        for setting in settings:
            value: Any = getattr(self, setting)
            try:
                valid = value is None or 0 < value < float("inf")
            except (TypeError, ValueError):
                valid = False
            if not valid:
                raise ModelError(
                    f"{type(self).__name__}: {setting} must be a positive number, got {value!r}."
                )
