"""The errors that users meet. Each names the input, the cause and the way out.

Wherever it is raised, a message spells an option as the command line does. The public functions
and classes respell it for their callers with `naming_keywords`.
"""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

# A quoted command, such as `solve --calibration`, is matched so that it is left alone.
_OPTION = re.compile(r"`[^`]*`|(?<!\S)-o(?!\S)|(?<![^\s(])--[a-z][a-z0-9-]*(?![\w/]|\.\w)")
_REPEATED = re.compile(r"(`\w+`)(?: or| and|,) \1")


class PhasecalError(Exception):
    """Base of every error that phasecal raises on purpose."""

    exit_status = 2

    def __init__(self, *args: object) -> None:
        super().__init__(*args)
        self.as_raised = str(self)


class InputError(PhasecalError):
    """An input or option cannot be used."""


class NoResultError(PhasecalError):
    """The input was read but gave no result."""

    exit_status = 1


@contextmanager
def naming_keywords(by_option: Mapping[str, str]) -> Iterator[None]:
    """Put keywords in place of options in an error that passes. Use it as a block or a decorator.

    The outermost use decides, so an empty mapping restores the command line's spelling.
    """

    def respelt(match: re.Match[str]) -> str:
        return f"`{by_option[match[0]]}`" if match[0] in by_option else match[0]

    try:
        yield
    except PhasecalError as error:
        error.args = (_REPEATED.sub(r"\1", _OPTION.sub(respelt, error.as_raised)),)
        raise
