"""Print the lowest version of each dependency that pyproject.toml allows, for pip."""

import re
import tomllib
from pathlib import Path

for requirement in tomllib.loads(Path("pyproject.toml").read_text())["project"]["dependencies"]:
    name, version = re.fullmatch(r"([^<>=]+)>=([\d.]+)(?:,.*)?", requirement).groups()
    print(f"{name}=={version}")
