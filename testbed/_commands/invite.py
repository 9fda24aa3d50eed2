"""`mecfl invite`: let a device in, or shut it out again."""

import re
from pathlib import Path

from ...common._errors import InputError
from ...common._files import refuse_to_replace
from ...common._lines import say
from ...common._protocol.certificates import is_host
from ...common._protocol.join import NAME_PATTERN
from ...common._settings.fields import Port, Section, Text, UserPath, validate
from ...server._devices.keyring import Keyring
from .arguments import Request


class _Ports(Section):
    port: Port
    offload_port: Port | None


class _Invitation(Section):
    name: Text | None
    host: Text | None
    out: UserPath | None
    revoke: bool
    server: _Ports


def main(request: Request) -> None:
    asked = validate(_Invitation, request.settings)
    name, host = asked.name, asked.host
    if not name or not re.fullmatch(NAME_PATTERN, name):
        raise InputError(
            "name the device with up to 64 letters, digits, dots, dashes or underscores: "
            "mecfl invite NAME host=HOST"
        )
    if asked.revoke:
        Keyring().revoke(name)
        say(f"{name} is shut out, also from a server that is running.")
        return
    if not host or not is_host(host) or host in ("0.0.0.0", "::"):
        raise InputError(
            f"host={host or 'null'}: must be the server's name or address as the device reaches "
            "it. A port goes in server.port"
        )

    keyring, path = Keyring(), asked.out or Path(f"{name}.join")
    path = path / f"{name}.join" if path.is_dir() else path
    if path.exists() and path.suffix != ".join":
        raise InputError(f"out={path} exists and is not a .join file; choose another")
    refuse_to_replace(path, b"into a mecfl server", "a join file")
    if name in keyring.invited().values():
        say(f"This replaces the earlier invitation of {name}, whose join file stops working.")
    keyring.invite(name, host, asked.server.port, asked.server.offload_port, path)
    say(f"Wrote {path}. Copy it to the device, and run there: mecfl device join={path.name}")
