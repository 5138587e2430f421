"""What a map's column holds, as far as its name tells."""

import re
from collections.abc import Sequence
from typing import Literal

Role = Literal[
    "sky", "Q or U", "variance", "inverse variance", "rms", "hits", "mask", "index", "polarised", ""
]

_NAMES: dict[Role, str] = {  # in upper case and without punctuation
    "sky": r"I|T|I(STOKES|MAP|CMB)(INP)?|STOKESI|INTENSITY|TEMPERATURE|SIGNAL|IMEAN|IML",
    "Q or U": r"U|[QU]?POLARI[SZ]ATION|[QU](STOKES|POL|MEAN|ML|MAP|CMB)(INP)?|(STOKES|POL|MAP)[QU]",
    "variance": r"(II|TT|I|T)?(COV|VAR|VARIANCE)(II|TT|I|T)?",
    "inverse variance": r"(II)?(INVVAR|INVERSEVARIANCE|IVAR|INVCOV|WEIGHTS?)",
    "rms": r"[IT]?(RMS|SIGMA|STD|STDDEV|ERROR|ERR)",
    "hits": r"N?HITS?|NOBS|HITCOUNTS?",
    "mask": r"(?!P).*MASK|GAL\d+|F\d\d\d",
    "index": r"PIXEL|PIX|IPIX|HPX|HEALPIX|PIXELINDEX|HPXINDEX",
    "polarised": r"(COV|VAR|INVCOV|IVAR)?(IQ|IU|QQ|QU|UU)(COV|VAR|INVCOV|IVAR)?|PMASK",
}


_ENTRY = r"(?:COV|VAR|VARIANCE|INVVAR|IVAR|INVCOV|WEIGHTS?|NOBS|HITS?)?"
_MATRICES = ({"M22": "QQ", "M23": "QU", "M33": "UU"}, {"M11": "QQ", "M12": "QU", "M22": "UU"})  # WMAP's
_MASKS = {
    spin: rf"(?:[A-Z]*MASK)?(?:{names})|(?:{names})MASK"
    for spin, names in {
        0: "T|I|INT|TEMP|TEMPERATURE|INTENSITY|ISTOKES",
        2: "P|POL|QU|[QU]|[QU]?POLARI[SZ]ATION|[QU]STOKES",
    }.items()
}


def _bare(name: str) -> str:
    return re.sub(r"[\W_]", "", name.upper())


def stokes_of(names: Sequence[str]) -> list[str]:
    """For each column Q or U; QQ, QU or UU for an entry of their covariance or its inverse; or empty."""

    def label(name: str, role: Role) -> str:
        if role == "Q or U":
            return match[1] or match[2] if (match := re.search("^([QU])|([QU])$", name)) else ""
        match = re.fullmatch(f"{_ENTRY}(QQ|QU|UU|Q|U){_ENTRY}", name)
        return (2 * match[1])[:2] if match and name != "Q" else ""

    bare = list(map(_bare, names))
    if matrix := next((own for own in _MATRICES if own.keys() <= set(bare)), None):
        return [matrix.get(name, "") for name in bare]
    return list(map(label, bare, roles_of(names)))


def masks_for(names: Sequence[str], spin: int) -> list[int]:
    """The columns of a file of masks that are named for intensity, or with a `spin` for polarisation."""
    bare = list(map(_bare, names))
    among = [i for i, name in enumerate(bare) if "MASK" in name] or range(len(bare))
    return [i for i in among if re.fullmatch(_MASKS[spin], bare[i])]


def roles_of(names: Sequence[str]) -> list[Role]:
    bare = list(map(_bare, names))
    if not {"K", "KA", "V", "W"} & set(bare):  # else Q is WMAP's band
        bare = ["QSTOKES" if name == "Q" else name for name in bare]
    return [next((r for r, pattern in _NAMES.items() if re.fullmatch(pattern, name)), "") for name in bare]


def default_column(roles: Sequence[Role], wanted: Role) -> int:
    """The first that is named for this use; else the first that is no index."""
    first = int(len(roles) > 1 and roles[0] == "index")
    return roles.index(wanted) if wanted in roles and (wanted != "sky" or roles[first]) else first
