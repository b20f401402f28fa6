"""What goes wrong while a backbone is fetched and loaded, in words that name the remedy."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from fairminmax.errors import InputError

GIVE_A_COPY = "give a local copy of it with --backbone FOLDER (backbone= in Python)"


class UnreachableHubError(InputError):
    """A backbone is neither on this machine nor within reach."""

    @classmethod
    def of(cls, name: str, missing: str = "") -> "UnreachableHubError":
        what = f"The file {missing} of the backbone" if missing else "The backbone"
        return cls(
            f"{what} {name} is not on this machine and could not be downloaded. Check the network "
            f"connection and that HF_HUB_OFFLINE is not set, or {GIVE_A_COPY}."
        )


@contextmanager
def loading(name: str) -> Iterator[None]:
    """Turn whatever a library logs or raises while it fetches a backbone into one clear error."""
    loggers = [logging.getLogger(library) for library in ("huggingface_hub", "transformers")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL)
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # Four libraries and their HTTP clients share no base class.
        raise _explained(name, error) from error
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def _explained(name: str, error: BaseException) -> InputError:
    kinds: set[str] = set()
    cause: BaseException | None = error
    while cause is not None:
        kinds |= {kind.__name__ for kind in type(cause).__mro__}
        cause = cause.__cause__
    if "GatedRepoError" in kinds:
        return InputError(
            f"The backbone {name} is gated. Accept its terms on Hugging Face and run "
            "`hf auth login`, or choose another backbone."
        )
    if kinds & {"RepositoryNotFoundError", "RevisionNotFoundError", "RemoteEntryNotFoundError"}:
        return InputError(
            f"There is no backbone {name!r} on Hugging Face, and no such folder. Check the "
            "spelling ('owner/model'), or run `hf auth login` if it is private."
        )
    if kinds & {
        "LocalEntryNotFoundError",
        "ConnectionError",
        "TransportError",
        "URLError",
        "OfflineModeIsEnabled",
    }:
        return UnreachableHubError.of(name)
    if "trust_remote_code" in str(error):
        return InputError(
            f"The backbone {name} needs code from its own repository, which fairminmax never "
            "runs. Choose one whose architecture transformers includes."
        )
    reason = " ".join(str(error).split())[:300].rstrip(".")
    return InputError(
        f"The backbone {name} cannot be loaded ({type(error).__name__}: {reason}). Check its "
        "files, or choose another backbone."
    )
