"""Validation shared by the objects of a run: errors that name the key, and suggest the near one."""

import difflib
from collections.abc import Iterator, Mapping
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, ValidationError

from daskmem.base.errors import InputError

MAX_DEPTH = 16
QUESTION = "?"  # what `daskmem init` writes for a value that it cannot tell


def depth_of(value: Any) -> int:
    """Of nested tables and lists, counted no further than MAX_DEPTH + 1. A list goes by its first few."""
    level, depth = [value], 0
    while level and depth <= MAX_DEPTH:
        inner = (v.values() if isinstance(v, Mapping) else v[:1000] for v in level)
        level = list(
            {id(v): v for values in inner for v in values if isinstance(v, Mapping | list | tuple)}.values()
        )
        depth += 1
    return depth


def suggestion(word: str, known: list[str]) -> str:
    near = difflib.get_close_matches(word.lower(), known, n=1) or [
        k for k in known if k.startswith(word.lower())
    ]
    return f"did you mean {near[0]!r}?" if near else f"the choices are {', '.join(known)}"


def label(section: str, index: int, entry: Any) -> str:
    """How messages refer to one [[channel]] or [[component]]."""
    name = entry.get("name") or entry.get("kind") if isinstance(entry, Mapping) else None
    return f"{section} {str(name)!r}" if name else f"{section} number {index + 1}"


class Model(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True)

    def __init__(self, /, **values: Any) -> None:
        if depth_of(values) > MAX_DEPTH:
            raise InputError(f"tables or lists are nested more than {MAX_DEPTH} deep; no key takes that")
        asked = [k for k, v in values.items() if k != "name" and isinstance(v, str) and v == QUESTION]
        messages = [f'{key} is still a question; put its value in place of the "{QUESTION}"' for key in asked]
        try:
            super().__init__(**values)
        except ValidationError as invalid:
            others = [error for error in invalid.errors() if not set(error["loc"][:1]) & set(asked)]
            messages += [message for error in others for message in type(self)._explain(error, values)]
        if messages:
            raise InputError(*messages)

    def replace(self, **changes: Any) -> Self:
        """Make a copy with some keys changed. It is checked like the original.

        Parameters
        ----------
        **changes
            The new values, by key. None takes a key's value away.
        """
        return type(self)(**{**{key: getattr(self, key) for key in self.model_fields_set}, **changes})

    @classmethod
    def _explain(cls, error: Any, values: Mapping[str, Any]) -> Iterator[str]:
        location = error["loc"]
        where = ".".join(map(str, location))
        if len(location) == 2 and isinstance(location[1], int):
            entries = list(values[location[0]])
            where = label(location[0].removesuffix("s"), location[1], entries[location[1]])
        cause = error.get("ctx", {}).get("error")
        if error["type"] == "extra_forbidden":
            known = [
                {"channels": "channel", "components": "component"}.get(key, key) for key in cls.model_fields
            ]
            yield f"unknown key {where!r}; {suggestion(where, known)}"
        elif error["type"] == "missing":
            yield f"the key {where!r} is missing"
        elif isinstance(cause, InputError):
            yield from (f"{where}: {problem}" if where else problem for problem in cause.problems)
        else:
            yield f"{where} = {error['input']!r:.60}: {error['msg'][0].lower()}{error['msg'][1:]}"
