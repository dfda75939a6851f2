"""What the commands that run a node share: their options, and how their errors end the process."""

import logging
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NoReturn

import click

from relayd.cli.params import Parsed
from relayd.daemon import binding, config, logs, runner
from relayd.daemon.options import Option, options_of
from relayd.daemon.values import quoting

if TYPE_CHECKING:
    from relayd.daemon.sources import Sources

log = logging.getLogger(__name__)


def role_command(role: str, help: str) -> click.Command:
    def callback(**given: Any) -> None:
        serve_flags(role, given)

    return click.Command(role, params=flags_of(role), callback=callback, help=help)


def flags_of(role: str) -> list[click.Parameter]:
    return [_flag(option) for option in options_of(role).values()]


def given_values(given: dict[str, Any]) -> dict[str, Any]:
    """The flags that were on the command line, by their options' names."""
    context = click.get_current_context()
    return {
        name.replace("_", "-"): value
        for name, value in given.items()
        if context.get_parameter_source(name) != click.core.ParameterSource.DEFAULT
    }


def serve_flags(role: str, given: dict[str, Any], sources: "Sources | None" = None) -> NoReturn:
    values = given_values(given)
    udp = {"entry": "listen", "exit": "target"}.get(role)
    if udp and not values.keys() & {udp, "tun"}:
        raise click.UsageError(f"Missing option '--{udp}'. For IP packets, give --tun NAME in its place.")
    serve(lambda: config.build(role, values), sources)


def serve(load: Callable[[], config.Config], sources: "Sources | None" = None) -> NoReturn:
    logs.set_up()
    try:
        sys.exit(runner.run(load, sources))
    except (config.ConfigError, binding.StartError) as error:
        log.error("%s", error, extra=logs.VERDICT)
        sys.exit(config.EXIT_CODE if isinstance(error, config.ConfigError) else 1)


def _flag(option: Option) -> click.Option:
    name = [f"--{option.name}"]
    if not option.metavar:
        return click.Option(name, is_flag=True, help=option.help)
    default: dict[str, Any] = {"default": option.default, "show_default": True} if option.default else {}
    kind = Parsed(option.metavar, quoting(option.parse))
    return click.Option(
        name,
        type=kind,
        metavar=option.metavar,
        required=option.required,
        multiple=option.most > 1,
        help=option.help,
        **default,
    )
