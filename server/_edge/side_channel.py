"""Starting and stopping the side channel's gRPC server."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Self

import grpc

from ...common._errors import InputError
from ...common._protocol.addresses import PATIENT_OPTIONS, SERVER_NAME, address
from ...common._protocol.offload_pb2_grpc import add_OffloadServicer_to_server
from .intake import Intake

_MOST_UPLOADS = 2048  # at once; threads start only when they are needed
_OPTIONS = [
    ("grpc.so_reuseport", 0),  # or a second server would silently share the port
    ("grpc.max_receive_message_length", 2**20),
    ("grpc.http2.lookahead_bytes", 2**20),  # or an upload waits a round trip for each 64 KiB
    *PATIENT_OPTIONS,
]


@dataclass(frozen=True)
class Endpoint:
    host: str
    port: int = 0  # any that is free
    identity: bytes | None = None  # the TLS key and certificate, as PEM
    authority: str | None = None  # of an identity that was made for one run

    @classmethod
    def for_emulation(cls, host: str | None) -> Self:
        """Plain text on loopback. Beyond it, TLS from an authority that lasts one run."""
        if host is None:
            return cls("127.0.0.1")
        return cls.for_one_run(host)

    @classmethod
    def for_one_run(cls, host: str, port: int = 0) -> Self:
        from ...common._protocol import certificates

        authority = certificates.new_authority()
        identity = certificates.new_identity(authority, [SERVER_NAME])
        return cls(host, port, identity, certificates.public_part(authority))


@contextmanager
def side_channel(intake: Intake, at: Endpoint) -> Iterator[int]:
    """Serve `intake`, and give the port."""
    with ThreadPoolExecutor(_MOST_UPLOADS, "intake") as threads:
        server = grpc.server(threads, options=_OPTIONS, maximum_concurrent_rpcs=_MOST_UPLOADS)
        add_OffloadServicer_to_server(intake, server)
        where = address(at.host, at.port)
        try:
            if at.identity:
                # Not gRPC's reloadable credentials: they crash when handshakes coincide.
                credentials = grpc.ssl_server_credentials([(at.identity, at.identity)])
                port = server.add_secure_port(where, credentials)
            else:
                port = server.add_insecure_port(where)
        except RuntimeError:
            setting = "server.offload_port" if at.port else "runtime.host or server.host"
            raise InputError(
                f"the side channel cannot listen on {where}; check {setting}"
            ) from None
        server.start()
        try:
            yield port
        finally:
            intake.close()
            server.stop(None).wait()
