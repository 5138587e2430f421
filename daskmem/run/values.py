"""The kinds of value that a run's keys take: numbers with units, names, files and arrays."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator

from daskmem.base.errors import InputError
from daskmem.io.maps.healpix_header import MAX_NSIDE
from daskmem.run.schema import Model
from daskmem.sky.quantities import bare, has_unit, is_unit, level_text, number_in, stacked, unit_text

_MOST_SPLITS = 16

Frame = Literal["G", "C", "E"]
Ordering = Literal["RING", "NESTED"]
Convention = Literal["COSMO", "IAU"]


def in_unit(unit: str) -> BeforeValidator:
    """A number, or a Quantity that can be turned into that unit."""
    return BeforeValidator(lambda value: not_a_flag(number_in(unit, value)))


def not_a_flag(value: Any) -> Any:
    if isinstance(value, bool):
        raise InputError("should be a number, not true or false")
    return value


UnitName = Annotated[str, BeforeValidator(lambda value: unit_text(value) if is_unit(value) else value)]
Level = Annotated[str, BeforeValidator(level_text)]
Amount = Annotated[float | str, BeforeValidator(lambda value: not_a_flag(level_text(value)))]
Count = Annotated[int, in_unit("")]
Number = Annotated[float, in_unit("")]
Frequency = Annotated[float, in_unit("GHz"), Field(gt=0, le=1e5)]
Width = Annotated[float, in_unit("arcmin"), Field(ge=0, le=21600)]
Nside = Annotated[Count, Field(ge=1, le=MAX_NSIDE)]


class FileRef(Model):
    file: Path
    column: str | int | None = None


class MapFile(FileRef):
    extension: str | int | None = None
    unit: UnitName | None = None
    ordering: Ordering | None = None
    frame: Frame | None = None


class TemplateFile(Model):
    file: Path
    extension: str | int | None = None
    frame: Frame | None = None


class BeamFile(FileRef):
    extension: str | int | None = None
    squared: bool | None = None
    normalise: bool | None = None


class TransferFile(FileRef):
    extension: str | int | None = None
    squared: bool = False


class BandpassFile(FileRef):
    extension: str | int | None = None
    weighting: Literal["intensity", "rj"] | None = None


class SpectrumRef(FileRef):
    form: Literal["C_l", "D_l"] | None = None
    unit: UnitName | None = None


class SourceHoles(Model):
    """A mask that cuts a disc round each source in a catalogue."""

    catalogue: Path
    radius_arcmin: Annotated[Width, Field(gt=0, le=1800)]
    min_flux: Amount | None = None
    frame: Frame | None = None
    extension: str | int | None = None
    longitude: str | int | None = None
    latitude: str | int | None = None
    flux: str | int | None = None


@dataclass(frozen=True)
class Rows:
    """Q and U, or the entries of their covariance, once they have been picked out of what a key names."""

    members: tuple[Any, ...]
    convention: str  # empty if files state none, and neither does the run


def stated_unit(given: Any) -> str | None:
    """Beside a file's name."""
    given = given.members[0] if isinstance(given, Rows) else given
    return given.unit if isinstance(given, MapFile) else None


def _file_or_array(model: type[FileRef | TemplateFile], value: Any) -> Any:
    if isinstance(value, str | os.PathLike):
        return model(file=Path(value))
    if isinstance(value, Mapping):
        return model(**value)
    if value is None or isinstance(value, model):
        return value
    if isinstance(value, list | tuple):
        value = stacked(value)
    if not hasattr(value, "shape") or np.dtype(value.dtype).kind not in "fiub":
        raise InputError(
            'should be a file name, { file = "...", column = "..." }, or an array of real numbers'
        )
    return value


def _given_as(model: type[FileRef]) -> PlainValidator:
    return PlainValidator(lambda value: _file_or_array(model, value))


def _one_or_several(model: type[FileRef], value: Any) -> Any:
    """A list has a file or an array for each Stokes parameter, or for each entry of their covariance."""
    if isinstance(value, Rows):
        return value
    is_listed = isinstance(value, list | tuple) and len(value) in (2, 3)
    if is_listed and all(
        isinstance(item, str | os.PathLike | Mapping | model) or getattr(item, "ndim", 0) == 1
        for item in value
    ):
        return tuple(_file_or_array(model, item) for item in value)
    return _file_or_array(model, value)


def flag_or_table(model: type[Model]) -> PlainValidator:
    def validate(value: Any) -> Any:
        if not (value is None or isinstance(value, bool | Mapping | model)):
            raise InputError(
                f"should be true, false, or a table with some of {', '.join(model.model_fields)}"
            )
        return model(**value) if isinstance(value, Mapping) else value

    return PlainValidator(validate)


def _masks(value: Any) -> Any:
    """One, or a tuple of them."""
    if isinstance(value, list | tuple) and not any(isinstance(item, Real | np.bool_) for item in value[:1]):
        if any(isinstance(item, list | tuple) for item in value):
            raise InputError("a list of masks cannot hold lists")
        return tuple(_masks(item) for item in value if item is not None)
    if isinstance(value, Mapping) and "catalogue" in value:
        return SourceHoles(**value)
    return value if isinstance(value, SourceHoles) else _file_or_array(MapFile, value)


def _splits(value: Any) -> Any:
    if value is None:
        return None
    if (
        not (isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 1)
        or not 2 <= len(value) <= _MOST_SPLITS
    ):
        raise InputError(
            f'should be two maps with independent noise, or up to {_MOST_SPLITS}: ["a.fits", "b.fits"]'
        )
    if any(half is None for half in value):
        raise InputError("needs all of its maps")
    return tuple(_one_or_several(MapFile, half) for half in value)


def _beam(value: Any) -> Any:
    """A list of files stands for their mean."""
    is_list = isinstance(value, list | tuple) and value
    if is_list and all(isinstance(item, str | os.PathLike | Mapping | BeamFile) for item in value):
        return tuple(_file_or_array(BeamFile, item) for item in value)
    return _file_or_array(BeamFile, value)


def _bandpass(value: Any) -> Any:
    if isinstance(value, list | tuple) and len(value) == 2 and has_unit(value[0]):
        value = np.column_stack([number_in("GHz", value[0]), bare(value[1])])
    elif has_unit(value):
        value = number_in("", value)
    return _file_or_array(BandpassFile, value)


def _template(value: Any) -> Any:
    if not (value is None or isinstance(value, str | os.PathLike | Mapping | TemplateFile)):
        raise InputError("should be the name of a CAR map's file, whose grid is taken")
    return _file_or_array(TemplateFile, value)


def _safe_name(name: str) -> str:
    """Names become file names, so none may lead out of the output folder."""
    if (
        not name.isprintable()
        or not 0 < len(name.encode()) <= 60
        or name != name.strip()
        or name.startswith(".")
        or name == "zarr.json"
        or any(slash in name for slash in "/\\")
    ):
        raise InputError(
            f"{name!r} is unsafe as a file name; use 1 to 60 bytes, no slashes, and no leading dot"
        )
    return name


Name = Annotated[str, AfterValidator(_safe_name)]
Map = Annotated[Any, _given_as(MapFile)]
StokesMap = Annotated[Any, PlainValidator(partial(_one_or_several, MapFile))]
Spectra = Annotated[Any, PlainValidator(partial(_one_or_several, SpectrumRef))]
Masks = Annotated[Any, PlainValidator(_masks)]
Beam = Annotated[Any, PlainValidator(_beam)]
Bandpass = Annotated[Any, PlainValidator(_bandpass)]
Spectrum = Annotated[Any, _given_as(SpectrumRef)]
Template = Annotated[Any, PlainValidator(_template)]
Transfer = Annotated[Any, _given_as(TransferFile)]
Covariance = Annotated[Any, _given_as(FileRef)]
Splits = Annotated[Any, PlainValidator(_splits)]
