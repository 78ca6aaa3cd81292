"""The last release's own files, from git. It runs on the dependencies that are installed now."""

import compileall
import io
import os
import subprocess
import tarfile

import pytest

from tests.support.cluster import ROOT, python_path

VERSION, COMMIT = "0.1.0", "8b0943985a491b6956ff57df55719764e2005c3d"


class Release:
    def __init__(self, folder):
        try:
            archive = subprocess.run(["git", "archive", COMMIT], cwd=ROOT, capture_output=True, check=True).stdout
        except (FileNotFoundError, subprocess.CalledProcessError):
            give_up = pytest.fail if os.environ.get("CI") else pytest.skip
            give_up(f"needs git, and a clone that has the commit {COMMIT[:7]} (git fetch --unshallow)")
        with tarfile.open(fileobj=io.BytesIO(archive)) as tree:
            tree.extraction_filter = getattr(tarfile, "data_filter", None)
            tree.extractall(folder)
        self.folder = folder
        self.package = folder / "worker" / "perdure"
        compileall.compile_dir(self.package, quiet=1)  # or each process would, where Python caches no bytecode

    @property
    def env(self):
        """With this, a process and its children import the release's `perdure`."""
        return {"PYTHONPATH": f"{self.package.parent}{os.pathsep}{python_path()}"}
