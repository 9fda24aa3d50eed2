"""The server's keys on disk: its authority, its certificate, and the invited devices."""

from contextlib import suppress
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import serialization
from filelock import FileLock

from ...common._errors import InputError
from ...common._files import state_home, write_atomically
from ...common._protocol import certificates
from ...common._protocol.addresses import SERVER_NAME
from ...common._protocol.join import Join


class Keyring:
    """Made on first use. `mecfl invite` may change it while a server reads it."""

    def __init__(self) -> None:
        folder = state_home() / "keys"
        self.identity = folder / "server.pem"
        self._authority = folder / "authority.pem"
        self._invited = folder / "invited"
        self._lock = FileLock(folder / "lock")
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._invited.mkdir(mode=0o700, exist_ok=True)
            self._certify(SERVER_NAME)
        except (OSError, ValueError) as error:
            raise InputError(
                f"cannot use the keys in {folder} ({error}). Restore them, or set MECFL_HOME to "
                "another folder and invite the devices again"
            ) from None

    def invite(
        self, name: str, host: str, port: int, offload_port: int | None, join_file: Path
    ) -> None:
        """Give `name` a new key, in place of any earlier one. Only its join file holds it."""
        key, pem = certificates.new_key(), serialization.Encoding.PEM
        private = key.private_bytes(
            pem, serialization.PrivateFormat.OpenSSH, serialization.NoEncryption()
        )
        authority = certificates.public_part(self._authority.read_bytes())
        join = Join(
            name=name,
            host=host,
            port=port,
            offload_port=offload_port,
            authority=authority,
            key=private.decode(),
        )
        self._certify(host)
        try:
            write_atomically(join_file, join.text().encode(), private=True)
        except OSError as error:
            raise InputError(
                f"cannot write {join_file}: {error.strerror}; choose another out="
            ) from None
        public = key.public_key().public_bytes(pem, serialization.PublicFormat.SubjectPublicKeyInfo)
        write_atomically(self._invited / f"{name}.pub", public, private=True)

    def revoke(self, name: str) -> None:
        if name not in (names := sorted(self.invited().values())):
            raise InputError(f"{name} has no invitation; these have: {', '.join(names) or 'none'}")
        (self._invited / f"{name}.pub").unlink()

    def invited(self) -> dict[bytes, str]:
        """Each invited public key, and the name that it speaks under. A cut key invites nobody."""
        names = {}
        for file in self._invited.glob("[!.]*.pub"):
            with suppress(FileNotFoundError):  # revoked just now
                if (key := file.read_bytes()).rstrip().endswith(b"END PUBLIC KEY-----"):
                    names[key] = file.stem
        return names

    def _certify(self, host: str) -> None:
        with self._lock:
            hosts = set()
            if self.identity.exists():
                # A new authority would shut out every device that was invited.
                for path in (self._authority, self.identity):
                    x509.load_pem_x509_certificates(content := path.read_bytes())
                    serialization.load_pem_private_key(content, None)
                hosts = certificates.hosts_of(self.identity.read_bytes())
            if not self._authority.exists():
                write_atomically(self._authority, certificates.new_authority(), private=True)
            elif host in hosts:
                return
            hosts |= {host, SERVER_NAME}
            identity = certificates.new_identity(self._authority.read_bytes(), hosts)
            write_atomically(self.identity, identity, private=True)
