"""Which files lie behind a source's paths, once its archives are opened."""

from collections.abc import Sequence
from contextlib import ExitStack, closing
from pathlib import Path

from phasecal.errors import InputError
from phasecal.files.archives import Unpacked
from phasecal.files.reading import InputPath, open_input
from phasecal.formats.rinex import is_rinex, is_rinex_navigation, is_rinex_observations

_HEAD_BYTES = 4096
_LOG_SAMPLE_BYTES = 1 << 16
_LEAST_FRAMES = 3  # chance alone forms a valid frame now and then, but not many


class ReceiverFiles:
    """The first bytes of each file that has any. Close it to remove what was unpacked."""

    def __init__(self, paths: Sequence[Path], wants_observations: bool) -> None:
        self.heads: dict[InputPath, bytes] = {}
        self.archived: list[list[InputPath]] = []  # for each archive, its files of observations
        with ExitStack() as stack:
            for path in paths:
                _refuse_device(path)
                unpacked = stack.enter_context(closing(Unpacked(path)))
                if unpacked.is_archive:
                    self._add_archive(path, unpacked.files, wants_observations)
                elif head := _read_head(path):  # a logger may just have opened an empty one
                    self.heads[path] = head
            if not self.heads:
                raise InputError(f"{paths[0]}: the file is empty")
            self.close = stack.pop_all().close

    def _add_archive(self, path: Path, files: list[InputPath], wants_observations: bool) -> None:
        """Take the RINEX, and logs only for what that lacks. Notes and the like are passed over."""
        heads, errors = {}, []
        for file in files:
            try:
                heads[file] = _read_head(file)
            except InputError as error:
                errors.append(error)
        navigation = [file for file, head in heads.items() if is_rinex_navigation(head)]
        observations = [file for file, head in heads.items() if is_rinex_observations(head)]
        logs = []
        if not (observations if wants_observations else navigation):
            logs = [file for file, head in heads.items() if not is_rinex(head) and _is_log(file)]
        observations = observations or logs if wants_observations else logs
        if not (observations or navigation):
            wanted = "observations" if wants_observations else "navigation data"
            names = ", ".join(str(file).removeprefix(f"{path}/") for file in files[:5])
            if errors:
                raise errors[0]
            raise InputError(
                f"{path}: none of its files ({names}) is RINEX {wanted} or a UBX, SBF, Trimble or "
                "RTCM 3 log"
            )
        self.heads |= {file: heads[file] for file in (*navigation, *observations)}
        self.archived += [observations] if wants_observations else []


def _refuse_device(path: Path) -> None:
    try:
        is_device = path.is_char_device() or path.is_fifo()
    except OSError:  # reading it says why
        return
    if is_device:
        raise InputError(
            f"{path}: this is a device or a pipe, not a file; name a receiver as serial://{path}"
        )


def _read_head(path: InputPath) -> bytes:
    with open_input(path) as file:
        return file.read(_HEAD_BYTES)


def _is_log(path: InputPath) -> bool:
    """Tell a binary log, of a make that is read or of another, from text such as NMEA."""
    from phasecal.drivers.foreign import ForeignMessages
    from phasecal.drivers.framing import Framer

    with open_input(path) as file:
        sample = file.read(_LOG_SAMPLE_BYTES)
    foreign = ForeignMessages()
    foreign.search(sample)
    frames = [frame for frame in Framer().feed(sample) if frame.protocol != "nmea"]
    return len(frames) >= _LEAST_FRAMES or foreign.explanation() is not None
