"""The state and the summary of `relay`."""

from phasecal.gnss.time import to_iso
from phasecal.tools.text.biases import bias_table
from phasecal.tools.text.tables import printable
from phasecal.workflows.relay import Relaying, RelayResult


def alignment_text(relaying: Relaying) -> str:
    if relaying.why_unaligned is None:
        return "waiting for the base's first epoch"
    return (
        f"GLONASS is not aligned: {relaying.why_unaligned}"
        if relaying.why_unaligned
        else "GLONASS is aligned"
    )


def relay_status(relaying: Relaying) -> str:
    time = "" if relaying.latest_ns is None else f"{to_iso(relaying.latest_ns)} "
    ports = [(link.name, link.state) for link in relaying.links.values() if not link.is_receiving]
    ports += [(target.name, target.state) for target in relaying.targets]
    states = "; ".join(f"{name}: {state}" for name, state in ports)
    return printable(f"{time}{alignment_text(relaying)}; {states}")


def relay_summary(result: RelayResult) -> str:
    heading = f"{result.epochs} epochs relayed, {result.corrected_epochs} with biases put in"
    return f"{heading}\n{bias_table(result.biases)}" if result.biases else heading
