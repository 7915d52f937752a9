"""The errors that users meet. Each names what is wrong, where, and what to do."""

from collections.abc import Iterable


class CpmError(Exception):
    """The base of every error that this package raises on purpose."""


class InputError(CpmError, ValueError):
    """A setting, a table or a path cannot be used as given."""


class ModelError(InputError):
    """A model's prior, likelihood, statistic or move misbehaved."""


class NeverMet(ModelError):
    """The chains of a pair were still apart after `max_steps` steps."""


class CallFailure(ModelError):
    """A call of the user's code hung, or killed its worker."""


class StoreError(CpmError):
    """A store cannot be created, read or written."""


class RunError(CpmError):
    """The cluster could not carry out a run."""


class TrustWarning(UserWarning):
    """A result should not be taken at face value. `Result.warnings` has the details."""


def quoted(names: Iterable[str]) -> str:
    """The first few names, for a message."""
    shown = [f'"{name}"' for name in dict.fromkeys(names)]
    if len(shown) > 4:
        shown[3:] = [f"{len(shown) - 3:,} more"]
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))
