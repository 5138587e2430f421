"""What the local, the per-mode and the coupled method have in common."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cache
from typing import Any, ClassVar

from daskmem.engine import Product, Reader
from daskmem.stages.channels.map_set import MapSet
from daskmem.stages.filling.fill import alm_of
from daskmem.stages.job import Setup
from daskmem.stages.stage import Condition, Context, Need, Scope, View, view

Fields = dict[str, Reader]  # the alm of one part, with no beam, by the field's name


class Separator(ABC):
    """Something that is fitted to the data, and then turns any set of maps into fields.

    Separators form a chain. Each is handed the fields of the one that it `follows`, and passes them on with
    its own in their place. One that a job does not use passes them on as they are.
    """

    label: ClassVar[str]
    makes: ClassVar[dict[str, str]]  # the path for each kind of set that it is used on
    when: Condition = ""  # a job uses it
    per: ClassVar[Scope] = "part"
    follows: ClassVar[type["Separator"] | None] = None

    def __init__(self, maps: MapSet) -> None:
        self.maps, self.alm = maps, alm_of(maps)
        self.known: View[Fields] = self.follows.on(maps).fields if self.follows else view()(lambda _: {})
        needs: list[Need] = [self.alm, self.known, *self.fitted()]
        self.stage = maps.stage(self.label, self.makes, *needs, when=self.when, per=self.per)(self.products)
        self.fields: View[Fields] = view(self.stage, self.known)(self._fields)

    @classmethod
    @cache
    def on(cls, maps: MapSet) -> "Separator":
        """The one instance for these maps."""
        return cls(maps)

    @abstractmethod
    def fitted(self) -> Sequence[Need]:
        """The stages and views that hold what was fitted."""

    @abstractmethod
    def products(self, context: Any) -> list[Product]:
        """With T (field, mode), or for each field a product with T (mode)."""

    def names(self, job: Setup) -> list[str]:
        """Of the fields that it finds."""
        return job.field_names

    def _fields(self, context: Context) -> Fields:
        if not context.has(self.stage):
            return self.known(context)
        names = self.names(context.job)
        return self.known(context) | dict(zip(names, self.stage.alm(context, names), strict=True))
