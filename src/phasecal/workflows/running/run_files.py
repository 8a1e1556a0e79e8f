"""The files of one run, so that no output replaces an input or another output."""

import json
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from phasecal.files.writing import atomic_output, check_output
from phasecal.sources.stored import exists
from phasecal.workflows.jobs.declaring import File


class RunFiles:
    def __init__(self, named: Iterable[object]) -> None:
        """Take the values of options; those that name no file, such as numbers, are passed over."""
        paths = [Path(name) for name in named if isinstance(name, str | os.PathLike)]
        self.inputs = list(filter(exists, paths))
        self._outputs: list[File] = []

    def reserve(self, *outputs: File | None) -> None:
        """Refuse, before any work, a file that cannot be written or is named twice."""
        for output in outputs:
            if output is not None:
                check_output(output, (*self.inputs, *self._outputs))
                self._outputs.append(output)


def write_json(path: File | None, document: Mapping[str, Any]) -> None:
    if path is not None:
        with atomic_output(path) as file:
            file.write(json.dumps(document, indent=2, allow_nan=False) + "\n")
