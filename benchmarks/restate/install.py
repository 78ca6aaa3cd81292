"""Install Restate's server into this virtual environment: python -m benchmarks.restate.install"""

import platform
import shutil
import subprocess
import sys
from pathlib import Path

VERSION = "1.7.12"

# The package for one platform holds the program alone. The general one also reports each install to its makers.
_PACKAGE = f"@restatedev/restate-server-linux-{'arm64' if platform.machine() == 'aarch64' else 'x64'}"
_FOLDER = Path(sys.prefix) / f"restate-{VERSION}"
PROGRAM = _FOLDER / "node_modules" / _PACKAGE / "bin" / "restate-server"


def install() -> str | None:
    """Gives the reason if it cannot be done."""
    if PROGRAM.exists():
        return None
    if sys.platform != "linux":
        return "it is run only on Linux"
    if not shutil.which("npm"):
        return "it comes from npm, which is not on the PATH"
    flags = ["--prefix", str(_FOLDER), "--ignore-scripts", "--no-audit", "--no-fund", "--no-save", "--loglevel=error"]
    return "npm failed" if subprocess.run(["npm", "install", *flags, f"{_PACKAGE}@{VERSION}"]).returncode else None


if __name__ == "__main__":
    if reason := install():
        print(f"Restate was not installed, so the benchmarks will skip it: {reason}.")
