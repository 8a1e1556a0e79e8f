"""`--config FILE`: a project's options in TOML, as defaults for the command line."""

import functools
import inspect
from collections.abc import Callable, Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Annotated, Any

import typer

from phasecal.errors import InputError

FORMAT = 1

# Values with these placeholders are files, and are found from the configuration's folder.
_FILES = ("FILE", "DIR", "OUT.", "ROVER", "BASE", "SOURCE", "TARGET", "MANIFEST")
# One of these on the command line sets the others of the file aside.
_ALTERNATIVES = ({"base_xyz", "base_llh", "base_average"}, {"calibration", "no_calibration"})


def with_config(
    run: Callable[..., None], every_command: Callable[[], Mapping[str, Any]]
) -> Callable[..., None]:
    """Add `--config` to a command. `every_command` tells which keys mean something to any."""

    def load(context: typer.Context, path: Path | None) -> None:
        if path is not None:
            context.default_map = _defaults(path, context.command.name or "", every_command())

    option = typer.Option(
        "--config",
        metavar="FILE",
        help="Options from a TOML file; those typed here prevail.",
        is_eager=True,
        callback=load,
    )
    signature = inspect.signature(run)
    keyword = functools.partial(inspect.Parameter, kind=inspect.Parameter.KEYWORD_ONLY)
    parameters = [
        *signature.parameters.values(),
        keyword("config", default=None, annotation=Annotated[Path | None, option]),
        keyword("context", annotation=typer.Context),
    ]

    @functools.wraps(run)
    def command(context: typer.Context, config: Path | None, **values: Any) -> None:
        sources = {name: context.get_parameter_source(name) for name in values}
        typed = {name for name, how in sources.items() if how and how.name == "COMMANDLINE"}
        for names in _ALTERNATIVES:
            for name in (names - typed) & values.keys() if names & typed else ():
                values[name] = signature.parameters[name].default
        run(**values)

    vars(command)["__signature__"] = inspect.Signature(parameters)
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return command


def _defaults(path: Path, name: str, commands: Mapping[str, Any]) -> dict[str, Any]:
    """Return the file's shared keys that this command has, and then the keys of its own table."""
    from phasecal.files.text import read_toml

    document = read_toml(path)
    version = document.pop("format") if isinstance(document.get("format"), int) else FORMAT
    if version != FORMAT:
        raise InputError(f"{path}: it is of format {version}, not {FORMAT}; update phasecal")
    options = {each: _options(command) for each, command in commands.items()}
    tables = {key: document.pop(key) for key in list(document) if isinstance(document[key], dict)}
    _check(f"{path}: ", tables, commands, "command")
    _check(
        f"{path}: ", map(_key, document), {k for each in options.values() for k in each}, "option"
    )
    for each, table in tables.items():
        _check(f"{path}, [{each}]: ", map(_key, table), options[each], "option of this command")
    shared, own = ({_key(k): v for k, v in t.items()} for t in (document, tables.get(name, {})))
    for names in _ALTERNATIVES:
        if names & own.keys():
            shared = {key: value for key, value in shared.items() if key not in names}
    return {
        parameter.name: _value(parameter, value, path)
        for key, value in (shared | own).items()
        if (parameter := options[name].get(key)) is not None
    }


def _options(command: Any) -> dict[str, Any]:
    parameters = (each for each in command.params if each.name != "config")
    return {_key(max(each.opts, key=len)): each for each in parameters}


def _key(spelling: str) -> str:
    return spelling.lstrip("-").replace("-", "_").lower()


def _check(place: str, keys: Any, known: Any, what: str) -> None:
    for key in keys:
        if key not in known:
            near = get_close_matches(key, known, 1)
            advice = f"did you mean {near[0].replace('_', '-')}?" if near else "see --help"
            raise InputError(f"{place}{key.replace('_', '-')} is no {what}; {advice}")


def _value(parameter: Any, value: Any, path: Path) -> Any:
    """Return a TOML value as it would be typed, so that the parser checks it like any other."""
    from phasecal.sources.opening import is_live
    from phasecal.sources.stored import exists
    from phasecal.workflows.jobs.declaring import as_typed

    def located(text: str) -> str:
        beside = path.parent / Path(text).expanduser()
        if exists(beside) and parameter.metavar == "X,Y,Z":
            return str(beside)
        is_file = (parameter.metavar or "").startswith(_FILES) and text != "-" and not is_live(text)
        return str(beside) if is_file else text

    if parameter.multiple:
        return [located(as_typed(each)) for each in (value if isinstance(value, list) else [value])]
    return located(as_typed(value))
