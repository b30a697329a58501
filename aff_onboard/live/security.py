"""A folder of ZeroMQ CURVE keys.

It holds `NAME.key` (public) for every peer that is allowed, and `NAME.key_secret` for the names that this host may
speak as. A name is a craft's, or `ground` for the simulator and the tools.
"""

import hashlib
import logging
import os
import time
import unicodedata
from collections.abc import Iterable
from pathlib import Path

import zmq

from aff_onboard.errors import InputError, RunError
from aff_onboard.live.process import QuietLog

GROUND = "the ground (no craft)"  # no craft's name has brackets, so none is taken for it, not even one named ground
_GROUND_STEM = "ground"
_NOT_SHARED = "# The ground's alone.\n"  # in its .key; an earlier release gave a craft named ground the same pair
_PUBLIC, _SECRET = ".key", ".key_secret"

log = logging.getLogger(__name__)


def who(name: str) -> str:
    return "the ground" if name == GROUND else name


class Keys:
    def __init__(self, folder: Path) -> None:
        self.folder, self._files = folder, _key_files(folder)
        self._public = {
            name.removesuffix(_PUBLIC): self._load(name)[0] for name in sorted(self._files) if name.endswith(_PUBLIC)
        }
        self.allowed = set(self._public.values())
        if not self.allowed:
            raise InputError(f"{folder}: no *.key files; `aff keygen` makes them")
        self._may_share = _GROUND_STEM in self._public and (
            _NOT_SHARED.strip().encode() not in (folder / (_GROUND_STEM + _PUBLIC)).read_bytes()
        )
        self._told_of_sharing, self._log = False, QuietLog(log)

    def lack(self, name: str) -> str:
        """Why this name is not an allowed peer; empty if it is one."""
        if (stem := self._stem(name)) in self._public:
            return ""
        return f"{self.folder / stem}{_PUBLIC} is missing: the key of {who(name)} is revoked, or was never copied here"

    def public(self, name: str) -> bytes:
        if lack := self.lack(name):
            raise InputError(lack)
        return self._public[self._stem(name)]

    def pair(self, name: str) -> tuple[bytes, bytes]:
        if (file_name := self._stem(name) + _SECRET) not in self._files:
            raise InputError(f"{self.folder / file_name}: no such key file, and it takes that to speak as {who(name)}")
        public, secret = self._load(file_name)
        if secret is None:
            raise InputError(f"{self.folder / file_name}: holds no secret key")
        return public, secret

    def callback(self, domain: str, key: bytes) -> bool:
        """Asked by pyzmq's authenticator about each peer that connects."""
        if key not in self.allowed:
            self._log.log(domain, time.monotonic(), f"refused a peer whose key is in no *.key file of {self.folder}")
        return key in self.allowed

    def _stem(self, name: str) -> str:
        if (stem := _stem_in(self._files, name)) is not None or name != _GROUND_STEM:
            return stem or _plain(name)
        if not self._may_share:
            return _marked(name)
        if not self._told_of_sharing:
            self._told_of_sharing = True
            log.warning(
                "warning: craft ground shares the ground's key, so either can pass for the other. To part them, delete "
                "ground.key and ground.key_secret in %s, run `aff keygen`, and copy the new keys to the hosts",
                self.folder,
            )
        return _GROUND_STEM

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


def _key_files(folder: Path) -> set[str]:
    """Names are compared with this listing, since a disk that ignores case would open `a.key` for `A.key`."""
    try:
        return {path.name for path in folder.iterdir() if path.name.endswith((_PUBLIC, _SECRET))}
    except FileNotFoundError:
        return set()
    except OSError as error:
        raise InputError(f"{folder}: cannot read the keys: {error.strerror}") from None


def _plain(name: str) -> str:
    return _GROUND_STEM if name == GROUND else name


def _marked(name: str) -> str:
    """For a craft whose plain file name is another's, or would be on a disk that ignores case."""
    return f"{name}@{hashlib.sha256(name.encode()).hexdigest()[:8]}"


def _folded(stem: str) -> str:
    return unicodedata.normalize("NFKD", stem).casefold()


def _stem_in(files: set[str], name: str) -> str | None:
    """What this name's own key files are called, if it has any."""
    stems = [_marked(name)] if name == _GROUND_STEM else [_marked(name), _plain(name)]
    return next((stem for stem in stems if {stem + _PUBLIC, stem + _SECRET} & files), None)


def write_new(path: Path, text: str, mode: int) -> None:
    """Never over another file, and whole or not at all: an empty one, left by a full disk, would pass for made."""
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)
    try:
        with open(descriptor, "w", encoding="ascii") as file:
            file.write(text)
    except OSError:
        path.unlink()
        raise


def generate_keys(folder: Path, names: Iterable[str]) -> list[str]:
    """Make a key pair for the ground and each craft that has none, and return what their files are called.

    No key is ever overwritten.
    """
    folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    made = []
    for name in dict.fromkeys([*names, GROUND]):
        files = _key_files(folder)
        if (stem := _stem_in(files, name)) is None:
            taken = {_GROUND_STEM, *(_folded(file_name.rpartition(".")[0]) for file_name in files)}
            made.append(_marked(name) if name != GROUND and _folded(name) in taken else _plain(name))
            _write_pair(folder, made[-1])
        elif stem + _PUBLIC not in files:
            log.warning("%s stays revoked; for a new pair, delete %s too", who(name), folder / (stem + _SECRET))
    return made


def _write_pair(folder: Path, stem: str) -> None:
    public, secret = (key.decode() for key in zmq.curve_keypair())
    certificate, secret_path = f'curve\n    public-key = "{public}"\n', folder / (stem + _SECRET)
    try:
        write_new(secret_path, f'{certificate}    secret-key = "{secret}"\n', 0o600)
        try:
            write_new(folder / (stem + _PUBLIC), _NOT_SHARED * (stem == _GROUND_STEM) + certificate, 0o666)
        except OSError:
            secret_path.unlink()  # alone, it would look revoked
            raise
    except OSError as error:
        raise RunError(f"{folder}: cannot write the keys of {stem}: {error.strerror}") from None
