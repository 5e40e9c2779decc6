"""Compiling the SoapySDR module on first use."""

import hashlib
import os
import subprocess
import tempfile
from functools import cache
from pathlib import Path

from hil.devices.libraries import load_soapy
from hil.errors import DeviceError

_SOURCE = Path(__file__).with_name("soapy_module.cpp")
_REMEDY = "Run: sudo apt install g++ libsoapysdr-dev"


def build_module() -> Path:
    """The module, in a folder of its own under the user's cache."""
    digest = hashlib.sha256(_SOURCE.read_bytes() + load_soapy().getABIVersion().encode()).hexdigest()[:16]
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "rf-hil", f"soapy-{digest}")
    module = folder / "libHilEmulator.so"
    if module.exists():
        return module
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
            built = Path(scratch, module.name)
            command = [
                os.environ.get("CXX", "g++"),
                "-std=c++17",
                "-O1",
                "-shared",
                "-fPIC",
                _SOURCE,
                "-o",
                built,
                "-lSoapySDR",
            ]
            done = subprocess.run(command, capture_output=True, text=True, check=False)  # type: ignore[arg-type]
            if done.returncode:
                reason = next(
                    (line for line in done.stderr.splitlines() if "error" in line), done.stderr[-200:]
                )
                raise DeviceError(f"The emulator's SoapySDR module did not compile ({reason}). {_REMEDY}")
            built.replace(module)
    except OSError as error:
        raise DeviceError(
            f"The emulator's SoapySDR module cannot be built in {folder} ({error}). {_REMEDY}"
        ) from None
    return module


@cache
def load_module() -> None:
    library = load_soapy()
    library.loadModules()  # loading one module by hand would otherwise keep the installed ones from loading
    if (problem := library.loadModule(str(build_module()))) and "already loaded" not in problem:
        raise DeviceError(f"SoapySDR refused the emulator's module ({problem}). {_REMEDY}")
