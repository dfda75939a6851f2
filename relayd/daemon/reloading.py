"""What a reload reads, and the control socket on which `relayd reload` asks for one."""

import asyncio
import os
from collections.abc import Awaitable, Callable
from contextlib import closing, suppress

from relayd.daemon import binding
from relayd.daemon.config import Config, ConfigError
from relayd.daemon.tasks import in_thread, spawn

_READ_TIME = 10.0  # seconds. Only a pipe with no writer or a disk that hangs takes so long


async def read_again(load: Callable[[], Config], running: Config) -> tuple[Config, str | None]:
    """Return the settings to go on with, and what is wrong if they are not all that the files say."""
    try:
        return await asyncio.wait_for(in_thread(lambda: _read_again(load, running)), _READ_TIME)
    except TimeoutError:
        return running, f"the config and keys were not read in {_READ_TIME:g} s; keeping the running settings"


def _read_again(load: Callable[[], Config], running: Config) -> tuple[Config, str | None]:
    try:
        config = load()
        running.check_reload(config)
        binding.check_fwmark(config)
    except ConfigError as error:
        config = running.with_keys_read_again()  # a revoked key must not outlive a mistake in another setting
        keys = ", and the keys" if config == running else ", but with the new keys"
        return config, f"{error}; keeping the running settings{keys}"
    credentials = os.environ.get("CREDENTIALS_DIRECTORY")
    for path in config.key_files:
        if credentials and path.is_relative_to(credentials):
            # Its source is out of sight, so success could be claimed for a key that has been revoked.
            return config, (
                f"the settings have taken effect, but the key {path} is a credential, which systemd renews "
                "only at a restart; restart the node if the key has changed, or keep it beside the config"
            )
    return config, None


async def serve_control(reload: Callable[[], Awaitable[str | None]]) -> asyncio.Server | None:
    """Each connection asks for a reload. The answer is one line, which is empty or says what went wrong."""
    path = os.environ.get("RELAYD_CONTROL")
    if not path:
        return None

    async def answer(writer: asyncio.StreamWriter) -> None:
        with closing(writer):
            problem = await reload() or ""
            with suppress(ConnectionError):
                writer.write(problem.encode(errors="backslashreplace") + b"\n")
                await writer.drain()

    def on_connection(_: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        spawn(answer(writer))

    try:
        server = await asyncio.start_unix_server(on_connection, path)
        os.chmod(path, 0o600)
    except OSError as error:
        raise binding.StartError(f"cannot bind RELAYD_CONTROL to {path}: {error.strerror or error}") from None
    return server
