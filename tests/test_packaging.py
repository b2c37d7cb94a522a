"""An editable install finds packages that a wheel would leave out."""

from configparser import ConfigParser
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_every_package_goes_into_the_wheel():
    settings = ConfigParser()
    settings.read(ROOT / "setup.cfg", encoding="utf-8")
    found = {".".join(path.parent.relative_to(ROOT).parts) for path in ROOT.glob("pcefilt/**/__init__.py")}
    assert {*settings["options"]["packages"].split()} == found | {"pcefilt.models"}
