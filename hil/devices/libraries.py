"""Loading the radios' libraries, or saying exactly how to mend them."""

import importlib
import importlib.util
import sys
import threading
from importlib import metadata
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path
from typing import Any

from hil.errors import DeviceError

DEBIAN_PACKAGES = Path("/usr/lib/python3/dist-packages")
_PIP = f"{sys.executable} -m pip install"
_IIO = f"{_PIP} 'pyadi-iio>=0.0.21,<0.1' 'pylibiio>=0.25,<1' 'pylibad9361>=0.4,<1'"
_loading = threading.Lock()


def load_iio() -> tuple[Any, Any]:
    """The modules iio and adi."""
    try:
        with _loading:
            return importlib.import_module("iio"), importlib.import_module("adi")
    except ImportError:
        raise DeviceError(f"IIO radios need pyadi-iio. Run: {_IIO}") from None
    except (OSError, AttributeError, TypeError):  # how ctypes reports a missing library or symbol
        version = next((d.version for d in metadata.distributions(name="pylibiio")), "0")
        if not version.startswith("0"):
            raise DeviceError(f"pylibiio {version} does not work with libiio 0.x. Run: {_IIO}") from None
        raise DeviceError("IIO radios need the C library libiio. Run: sudo apt install libiio0") from None


def load_ad9361() -> Any:
    """Without this, pyadi-iio silently leaves the two chips of an FMCOMMS5 out of step."""
    try:
        return importlib.import_module("ad9361")
    except ImportError:
        raise DeviceError(f"An FMCOMMS5 needs pylibad9361 to synchronise its chips. Run: {_IIO}") from None
    except (OSError, AttributeError):
        raise DeviceError(
            "An FMCOMMS5 needs the C library libad9361. Run: sudo apt install libad9361-0"
        ) from None


def _load_file(name: str, path: Path) -> Any:
    spec = importlib.util.spec_from_file_location(name, path)
    if spec is None or spec.loader is None:
        raise ImportError(path)
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def load_soapy() -> Any:
    """SoapySDR is not on PyPI. From inside a venv, Debian's two files are loaded, and nothing beside them."""
    with _loading:
        try:
            if "SoapySDR" in sys.modules or importlib.util.find_spec("SoapySDR"):
                return importlib.import_module("SoapySDR")
            built = sorted(DEBIAN_PACKAGES.glob("_SoapySDR*.so"))
            if not built:
                raise DeviceError("Soapy radios need SoapySDR. Run: sudo apt install python3-soapysdr")
            if not (
                ours := [path for path in built if path.name.removeprefix("_SoapySDR") in EXTENSION_SUFFIXES]
            ):
                raise DeviceError(
                    f"{built[0]} was built for another Python than {sys.version.split()[0]}. Make the venv "
                    "from the system's. Run: /usr/bin/python3 -m venv --clear .venv && scripts/setup"
                )
            _load_file("_SoapySDR", ours[0])
            return _load_file("SoapySDR", DEBIAN_PACKAGES / "SoapySDR.py")
        except (ImportError, OSError) as error:
            sys.modules.pop("SoapySDR", None)
            raise DeviceError(
                f"SoapySDR does not load ({error}). Run: sudo apt install --reinstall python3-soapysdr"
            ) from None
