"""`python -m tools.package WHEEL`: put a Debian package beside the wheel, for the Python that runs this."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from . import archive, contents

if len(sys.argv) != 2:
    sys.exit("usage: python -m tools.package WHEEL")
wheel = Path(sys.argv[1]).resolve()
os.umask(0o022)
try:
    with tempfile.TemporaryDirectory(prefix="relayd-package-") as folder:
        tree = Path(folder, "debian/relayd")
        contents.lay_out(wheel, tree)
        archive.build(tree, version=wheel.name.split("-")[1], output=wheel.parent)
except subprocess.CalledProcessError as error:
    sys.exit(str(error))
