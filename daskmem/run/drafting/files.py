"""What each file is, and which channel it belongs to, by its header and its name."""

import re
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

from daskmem.base.errors import InputError
from daskmem.io.fits_files import blaming, hdus_of, is_fits
from daskmem.io.maps.car_header import find_image, read_map_header
from daskmem.io.maps.column_roles import Role, roles_of, stokes_of
from daskmem.io.maps.healpix_header import MapHeader, cards_of, find_table, number_in
from daskmem.sky.instruments import Detector
from daskmem.sky.units import recognise_unit

_ROLE_WORDS: dict[Role, str] = {
    "mask": r"(?!no|un)[a-z]*masks?\d*|kq\d+",
    "inverse variance": r"(i|inv|inverse)w?(var|variance|cov|covariance)|ninv|invn(pp)?|precision|weights?",
    "variance": r"var|variance|w?cov|covariance",
    "hits": r"n?hits?|hitmap|nobs",
    "rms": r"rms|sigma|noise|std",
}
_ROLE_OF_POWER: dict[int, Role] = {2: "variance", -2: "inverse variance"}
_TABLE_WORDS = {"beam": r"bl|wl|beams?", "bandpass": r"bandpass(es)?|passband", "transfer": r"transfer|tf"}
_NO_CHANNEL = r"compmap|.*correction|rcond|xlink"
_SPLIT = re.compile(r"(HALFMISSION|RINGHALF|HALF|HM|SPLIT|SET)_?(\d\d?)(?![0-9A-Z])|(ODD|EVEN)_?(RING)S?")
_SUBSET = re.compile(  # of a survey's data, or one simulation of many
    rf"{_SPLIT.pattern}|(?<![0-9A-Z])(?:(?:YEAR|SURVEY|SEASON|DETSET|DS|SIM|SEED|MC|RUN)_?\d+|DAY|NIGHT)(?![A-Z])"
)
_SAME_BAND = {"K1": "K", "KA1": "KA"}  # WMAP's bands that have one assembly
_ASSEMBLY = re.compile(r"(K|KA|Q|V|W)[1-4]")
_NEAR = 0.025  # how far a nominal frequency may be from the real one


@dataclass(frozen=True)
class Found:
    path: Path
    holds: dict[str, str | None]  # by role, or "beam" or "bandpass": the column, if one must be named
    header: MapHeader | None = None
    ghz: float | None = None  # from the header
    fwhm_arcmin: float | None = None
    lacks_ordering: bool = False
    speaks_of_smoothing: bool = False
    nominal: tuple[tuple[str, int], ...] = ()  # of a RIMO: what it holds for which frequencies
    extensions: tuple[str, ...] = ()
    stated_letter: str = ""  # I, Q or U, if the header says that it holds only that
    members: tuple["Found", ...] = ()  # if it stands for a file for each Stokes parameter
    stem: tuple[str, ...] | None = None  # the words that those share

    @property
    def labels(self) -> set[str]:
        """Of its polarised columns."""
        return set(stokes_of([column.name for column in self.header.columns] if self.header else []))

    @property
    def has_q_and_u(self) -> bool:
        return bool(self.members) or {"Q", "U"} <= self.labels

    @property
    def has_polarised_noise(self) -> bool:
        """Of a file of noise. Its columns may be named as a sky's, or be six with no names."""
        count = len(self.header.columns) if self.header and "sky" not in self.holds else 0
        return "UU" in self.labels or count == 6 or (count > 0 and self.has_q_and_u)

    @property
    def words(self) -> list[str]:
        """Of the file's name, less units and endings."""
        if self.stem is not None:
            return list(self.stem)
        name = re.sub(r"(?i)(\.(fits?|gz|txt|dat|csv))+$|[num]?K_?(CMB|RJ)", "_", self.path.name)
        return [word for word in re.split(r"[^A-Za-z0-9]+", name.upper()) if word]

    @property
    def label(self) -> str:
        """What is left of the name once its role is taken out: equal for a map and its noise."""
        roles = "|".join([*_ROLE_WORDS.values(), *_TABLE_WORDS.values(), "sky|i?map|signal|inv|inverse"])
        return "_".join(word for word in self.words if not re.fullmatch(roles, word.lower()))

    @property
    def split(self) -> tuple[str, int] | None:
        """If it is named as a split: its label less its number, and that number."""
        if not (match := _SPLIT.search(self.label)):
            return None
        number = int(match[2]) if match[2] else 1 + (match[3] == "EVEN")
        return _SPLIT.sub(match[1] or match[4], self.label), number

    @property
    def subset(self) -> set[str]:
        """What its name says of the part of the data that it is for."""
        return {match[0].replace("_", "") for match in _SUBSET.finditer(self.label)}

    @property
    def ghz_in_name(self) -> float | None:
        pattern = r"(?i)(\d+(?:[.p]\d+|_\d)?)[_ -]?GHz"
        found = re.findall(pattern, self.path.name) or re.findall(pattern, self.path.parent.name)
        found = found or [word[1:] for word in self.words if re.fullmatch(r"F\d{3}", word)]
        return float(re.sub("[pP_]", ".", found[0])) if len(found) == 1 else None

    def detector(self, preset: tuple[Detector, ...]) -> Detector | None:
        """The one that the header's frequency and the name point to, unless they point to several."""
        words = {_SAME_BAND.get(word, word) for word in self.words}
        words |= {m[1] for word in words if "beam" in self.holds and (m := _ASSEMBLY.fullmatch(word))}
        large = tuple(d for d in preset if d.is_large_telescope)
        if (named := [d for d in large if d.name.upper() in words]) and not words & {"HFI", "LFI"}:
            return named[0] if len(named) == 1 else None
        preset = (
            large if self.header and self.header.grid else tuple(d for d in preset if d not in large)
        ) or preset
        numbers = {int(m[1]) for w in words if (m := re.fullmatch(r"[FP]?(\d{2,3})(P?X\1P?)?(GHZ)?", w))}
        letters = words if "WMAP" in words or not numbers else set()
        named = [
            d for d in preset if (int(d.name) in numbers if d.name.isdigit() else d.name.upper() in letters)
        ]
        if ghz := self.ghz or self.ghz_in_name:
            near = [
                d
                for d in preset
                if abs(d.ghz / ghz - 1) < _NEAR or d.name.removeprefix("f") == f"{ghz:03.0f}"
            ]
            named = [d for d in near if d in named or not named]
        return named[0] if len(named) == 1 else None


def identify(path: Path, stokes: str = "I") -> Found:
    words = [word.lower() for word in Found(path, {}).words]
    words = [word for word in words[:-2] if word != "std"] + words[-2:]  # ACT's "standard" maps have it early
    tables = {key: None for key, names in _TABLE_WORDS.items() if any(re.fullmatch(names, w) for w in words)}
    if "beam" in tables:  # whose window is also called a transfer function
        tables.pop("transfer", None)
    if not is_fits(path):
        return Found(path, dict(tables))
    with blaming(path):
        names = [str(hdu.header.get("EXTNAME", "")).upper() for hdu in hdus_of(path)]
    patterns = {"beam": r"BEAMWF_F?(\d+)X\1", "bandpass": r"BANDPASS_F?(\d+)"}
    nominal = tuple((k, int(m[1])) for k, p in patterns.items() for n in names if (m := re.fullmatch(p, n)))
    if nominal:
        return Found(path, {}, nominal=nominal, extensions=tuple(names))
    try:
        header = read_map_header(path, usual_ordering="RING")
    except InputError as error:
        if tables or any(name.startswith("WINDOW") for name in names):
            return Found(path, dict(tables) or {"beam": None})
        if "is not a HEALPix map" in str(error) and "truncated" not in str(error):
            return Found(path, {})
        raise
    primary, hdu = (image.header, image) if (image := find_image(path, None)) else find_table(path, None)
    card = cards_of(primary, hdu.header)
    ghz = next(filter(None, (_ghz(card(key)) for key in ("FREQ", "FREQUENC", "FREQUENCY", "REFFREQ"))), None)
    return Found(
        path,
        _holds(header, words, stokes),
        header,
        ghz,
        header.fwhm_arcmin,
        not (card("ORDERING") or header.grid),
        bool(card("SMOOTH") or (card("FWHM") and not header.fwhm_arcmin)),
        stated_letter=_stated_letter(header, card("STOKES")),
    )


def _stated_letter(header: MapHeader, card: str) -> str:
    if len(header.columns) > 1:
        return ""
    label = stokes_of([header.column.name])[0].replace("QU", "")
    return card if card in ("I", "Q", "U") else label[:1]


def _holds(header: MapHeader, words: list[str], stokes: str) -> dict[str, str | None]:
    names = [column.name for column in header.columns]
    roles, unit = roles_of(names), recognise_unit(header.unit)
    words = [*words, *(a + b for a, b in pairwise(words) if a in ("inv", "inverse"))]
    by_unit = _ROLE_OF_POWER.get(unit.power if unit else 1)
    by_name = next((r for r, p in _ROLE_WORDS.items() if any(re.fullmatch(p, w) for w in words)), None)
    own: Role | None = header.role if header.role not in ("", "sky") else None
    if own in ("Q or U", "polarised") and (stokes == "QU" or len(names) == 1):
        own = "variance" if own == "polarised" and not by_name else None
    if own in (None, "variance"):  # programs leave COV in the columns of an inverse
        own = by_unit or ("inverse variance" if by_name == "inverse variance" else own) or by_name
    if own is None and "QQ" in stokes_of(names) and "Q or U" not in roles:
        return {}  # a covariance or its inverse, and nothing tells which
    if (own := own or "sky") == "sky" and any(re.fullmatch(_NO_CHANNEL, word) for word in words):
        return {}
    holds: dict[str, str | None] = {own: header.column.name if len(names) > 1 and not header.grid else None}
    if own == "sky":
        holds |= {r: names[roles.index(r)] for r in ("variance", "inverse variance", "hits") if r in roles}
    return holds


def _ghz(text: str) -> float | None:
    """Headers have it as a number or as text, and a large bare number is in Hz."""
    match = re.fullmatch(r"(.*?)\s*(GHZ|MHZ|HZ)?", text)
    if not match or not (value := number_in(match[1])) or not 0 < value < 1e14:
        return None
    return value * {"GHZ": 1, "MHZ": 1e-3, "HZ": 1e-9, None: 1e-9 if value > 1e7 else 1}[match[2]]
