"""How a device addresses the server. Both ends of the side channel need these, and nothing else."""

# Every server's certificate has this name too. The side channel asks for it, and so needs no new
# certificate when an invitation adds a host. The authority signs no other server.
SERVER_NAME = "mecfl.invalid"
TICKET_KEY = "mecfl-ticket"  # in an upload's metadata
# On a slow link, gRPC's own messages wait behind the samples for longer than its usual minute.
PATIENT_OPTIONS = [("grpc.http2.ping_timeout_ms", 10**9), ("grpc.http2.settings_timeout", 10**9)]


def address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
