"""phasecal store"""

from typing import Annotated

import typer


def run(
    pair: Annotated[
        str | None,
        typer.Argument(
            metavar="[PAIR]",
            help="Show this pair's biases over time: its id, or part of a receiver or marker name.",
        ),
    ] = None,
) -> None:
    """List the stored calibrations, or show a pair's biases over time.

    The store is in your data folder, or where PHASECAL_STORE says.
    """
    from phasecal.biascal.records.store import Store
    from phasecal.errors import InputError
    from phasecal.tools.text.bias_history import count_jumps, data_time, history_text
    from phasecal.tools.text.biases import pair_name, station_name
    from phasecal.tools.text.tables import text_table

    store = Store()
    histories = {name: history for name in store.pairs() if (history := store.history(name))}
    if pair is not None:
        word = pair.casefold()
        chosen = [
            history
            for name, history in histories.items()
            if name.startswith(word) or word in pair_name(history[-1]).casefold()
        ]
        if not chosen:
            raise InputError(f"{pair!r} is no pair in {store.folder}; `phasecal store` lists them")
        print("\n\n\n".join(map(history_text, chosen)))
    elif histories:
        rows = [
            (
                name,
                station_name(history[-1].rover),
                station_name(history[-1].base),
                str(len(history)),
                data_time(history[-1]),
                str(count_jumps(history)),
            )
            for name, history in histories.items()
        ]
        print(text_table(("Pair", "Rover", "Base", "Calibrations", "Latest data", "Jumps"), rows))
        typer.echo(f"Kept in {store.folder}. `phasecal store PAIR` shows a history.", err=True)
    else:
        typer.echo(
            f"Nothing is stored in {store.folder}. `phasecal calibrate` adds to it.", err=True
        )
