"""The names of channels and fields, which become the names of files."""

import os
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable

from daskmem.base.errors import Findings
from daskmem.run.model import Run

_NOT_ON_WINDOWS = re.compile(r'(?i)[<>:"|?*]|\.$|^(CON|PRN|AUX|NUL|COM[1-9]|LPT[1-9]) *(\.|$)')
_VERSION = "?versionId="
ON_WINDOWS = os.name == "nt"


def check_distinct(section: str, names: Iterable[str], findings: Findings) -> None:
    """Some file systems tell neither case nor the forms of an accent apart."""
    counts = Counter(unicodedata.normalize("NFC", name).casefold() for name in names)
    for name in (name for name, count in counts.items() if count > 1):
        findings.problem(
            f"duplicate name: {name!r} is used by more than one {section}; give each its own `name`"
        )


def check_portable(run: Run, is_remote: bool, findings: Findings) -> None:
    """A name that only Windows refuses works elsewhere, but the result could not be copied there."""
    for name in [c.name for c in run.channels] + [c.name or "" for c in run.components]:
        if is_remote and _VERSION in name:
            findings.problem(f"S3 reads {_VERSION} in {name!r} as a file's version; choose another `name`")
        elif found := _NOT_ON_WINDOWS.search(name):
            say = findings.problem if ON_WINDOWS else findings.notice
            say(f"Windows cannot store a file named {name!r}, because of {found[0]!r}; choose another `name`")
