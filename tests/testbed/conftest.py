from pathlib import Path

import pytest
from harness import Result, free_ports


@pytest.fixture
def net(mecfl, spawn):
    """A server and its devices as real processes on loopback."""

    class Network:
        port, offload_port = free_ports(2)
        run = Result(Path("served").absolute())

        def invite(self, *names, host="127.0.0.1"):
            for name in names:
                mecfl(f"invite {name} host={host} server.port={self.port}")

        def server(self, line, *more):
            ports = f"server.host=127.0.0.1 server.port={self.port} server.offload_port={self.offload_port}"
            return spawn(
                f"server {ports} {line} report=false",
                *more,
                *["out=served"] * ("resume=" not in line),
            )

        def device(self, name, line="once=true", **options):
            if not Path(f"{name}.join").exists():
                self.invite(name)
            env = {"MECFL_HOME": str(Path(f"home-{name}").absolute())} | options.pop("env", {})
            return spawn(f"device join={name}.join {line}", env=env, **options)

    return Network()
