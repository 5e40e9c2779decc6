"""The errors a user can meet. Each carries the exit code of the `hil` command."""

from collections.abc import Iterable
from difflib import get_close_matches


class HilError(Exception):
    """Base of every error that has a remedy; its message is meant for the user."""

    exit_code = 1


class InputError(HilError, ValueError):
    """Bad input or configuration."""

    exit_code = 2


class InfeasibleError(HilError):
    """The target cannot be met.

    Attributes:
        proved: no design exists, as opposed to none having been found.
        clients: the clients in conflict, as indices from 0.
        limits: the names of the limits in conflict.
        gain_fraction: a design exists once every `min_gain` is multiplied by this; None if unknown.
        best_root_nmse: the least error the bench can reach; None outside a bench.
    """

    exit_code = 3

    def __init__(
        self,
        message: str,
        *,
        proved: bool = False,
        clients: Iterable[int] = (),
        limits: Iterable[str] = (),
        gain_fraction: float | None = None,
        best_root_nmse: float | None = None,
    ) -> None:
        super().__init__(message)
        self.proved = proved
        self.clients = tuple(int(k) for k in clients)
        self.limits = tuple(limits)
        self.gain_fraction = gain_fraction
        self.best_root_nmse = best_root_nmse


class DeviceError(HilError):
    """A radio, an instrument or the link failed."""

    exit_code = 4


def suggest(word: str, choices: Iterable[str]) -> str:
    """The remedy for an unknown name: the nearest choice, or all of them."""
    choices = list(choices)
    near = get_close_matches(word.lower(), choices, n=1)
    return f"Did you mean {near[0]}?" if near else f"Choose from: {', '.join(choices)}."
