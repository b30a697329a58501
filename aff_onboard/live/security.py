"""ZeroMQ CURVE keys, and the rule that nothing binds beyond loopback without them.

A key folder holds `NAME.key` (public) for every peer that is allowed, and `NAME.key_secret` for the names that this
host may speak as. A name is a craft's, or `ground` for the simulator and the tools.
"""

from collections.abc import Iterable
from pathlib import Path

import zmq

from aff_onboard.errors import InputError

GROUND = "ground"


class Keys:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.allowed = {self.public(path.stem) for path in sorted(folder.glob("*.key"))}
        if not self.allowed:
            raise InputError(f"{folder}: no *.key files; `aff keygen` makes them")

    def public(self, name: str) -> bytes:
        return self._load(f"{name}.key")[0]

    def pair(self, name: str) -> tuple[bytes, bytes]:
        public, secret = self._load(f"{name}.key_secret")
        if secret is None:
            raise InputError(f"{self.folder / name}.key_secret: holds no secret key")
        return public, secret

    def callback(self, domain: str, key: bytes) -> bool:
        """Asked by pyzmq's authenticator about each peer that connects."""
        return key in self.allowed

    def _load(self, file_name: str) -> tuple[bytes, bytes | None]:
        from zmq.auth import load_certificate
        from zmq.utils import z85

        path = self.folder / file_name
        try:
            keys = load_certificate(path)
            if any(len(z85.decode(key)) != 32 for key in keys if key is not None):
                raise ValueError
        except OSError as error:
            raise InputError(f"{path}: {error.strerror or 'no such key file'}") from None
        except (ValueError, KeyError, zmq.ZMQError):
            raise InputError(f"{path}: not a CURVE key file") from None
        return keys


def generate_keys(folder: Path, names: Iterable[str]) -> list[str]:
    """Make a key pair for each name that has none, and return those names. No key is ever overwritten."""
    folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    missing = [
        name
        for name in dict.fromkeys(names)
        if not any((folder / f"{name}{end}").exists() for end in (".key", ".key_secret"))
    ]
    for name in missing:
        public, secret = (key.decode() for key in zmq.curve_keypair())
        certificate = f'curve\n    public-key = "{public}"\n'
        (folder / f"{name}.key_secret").touch(mode=0o600)  # private before it holds anything
        (folder / f"{name}.key_secret").write_text(f'{certificate}    secret-key = "{secret}"\n')
        (folder / f"{name}.key").write_text(certificate)
    return missing
