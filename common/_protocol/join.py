"""The join file: where the server is, how to recognise it, and the device's own key.

It is TOML with PEM blocks inside, so a stock SuperNode can read it as its certificate and key.
"""

import tomllib
from pathlib import Path
from typing import Annotated

from pydantic import Field

from .._errors import InputError
from .._settings.fields import Port, Section, validate
from .._text.encoding import text_encoding

FORMAT = 2  # format 1 has no offload_port
NAME_PATTERN = r"^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$"  # it also names files
NOT_INVITED = "this key has no invitation, or it was revoked"  # the server's answer
SIDE_CHANNEL_ADVICE = (
    "Open the server's server.offload_port in its firewall. If that port is mapped, invite the "
    "device again with server.offload_port=THE_OUTER_PORT"
)
_MOST_BYTES = 2**16


class Join(Section):
    name: Annotated[str, Field(pattern=NAME_PATTERN)]
    host: Annotated[str, Field(pattern=r"^[A-Za-z0-9._:-]{1,253}$")]
    port: Port
    offload_port: Port | None = None  # None takes the port on which the server says it listens
    authority: str
    key: str

    def text(self) -> str:
        mapped = f"offload_port = {self.offload_port}\n" if self.offload_port else ""
        return (
            "# Lets one device into a mecfl server. Keep it secret: it holds the device's key.\n"
            f'format = {FORMAT if mapped else 1}\nname = "{self.name}"\n'
            f'host = "{self.host}"\nport = {self.port}\n{mapped}'
            f'authority = """\n{self.authority}"""\nkey = """\n{self.key}"""\n'
        )


def read_join(path: Path) -> Join:
    again = "Make one on the server with `mecfl invite NAME host=HOST`, and copy it whole"
    try:
        with path.open(encoding=text_encoding(path)) as file:
            values = tomllib.loads(file.read(_MOST_BYTES))
        if (found := values.pop("format", None)) in (1, FORMAT):
            return validate(Join, values)
    except (InputError, ValueError, RecursionError) as error:
        raise InputError(f"{path} is not a join file ({error}). {again}") from None
    if isinstance(found, int) and found > FORMAT:
        raise InputError(f"{path} is of a newer mecfl (format {found}); upgrade this device")
    raise InputError(f"{path} is not a join file. {again}")
