"""A checkpoint: a folder with a manifest, and a record of what each `Job.step` returned.

Algorithms are deterministic, so a resumed call starts again from the top, and is handed the
recorded results until they run out. No algorithm has to know that this happens.

A checkpoint of an earlier format version is followed for as long as its records are the ones that
this release would make. Records past that point are dropped, and their work is done again.
"""

import json
import os
import re
import uuid
import zipfile
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, BinaryIO

import numpy as np

from streamsor.common.errors import InputError
from streamsor.common.text import printable
from streamsor.engine.disk import records
from streamsor.engine.disk.writing import remove, sync, writing

# Raise this with any change to the records, or to the order in which an algorithm makes them.
FORMAT_VERSION = 2
_MANIFEST = "streamsor-checkpoint.json"
_REMEDY = "Free some space, or choose another --checkpoint folder."
# These keys of the identity follow from how a file is read, and not from what the user asked for.
_FROM_READING = {"revision", "stamp", "shape", "stored dtype", "chunks", "frame_axis"}
_LATER_SETTINGS = {"compiled"}  # format version 1 did not store these


class OutdatedError(Exception):
    """Records of an earlier release were dropped, and the call has to start from the top."""


class Checkpoint:
    def __init__(self, folder: str, identity: Mapping[str, object], settings: dict[str, Any]):
        """Start a checkpoint in `folder`, or take up the one that is there.

        One that is there must have the same `identity`. Its own `settings` then replace these.
        """
        if os.path.exists(folder) and not os.path.isdir(folder):
            raise InputError(f"the checkpoint {folder} is a file; give a folder")
        self.folder = os.path.abspath(folder)
        self._manifest = os.path.join(self.folder, _MANIFEST)
        self._position = 0  # the number of the next record
        self.version = FORMAT_VERSION
        # Robust PCA sets this to accept an earlier release's records, whose bases have another
        # number of vectors than it would ask for.
        self.any_vectors = False
        with writing(self.folder, _REMEDY):
            os.makedirs(self.folder, exist_ok=True)
        self._lock = self._take_lock()
        try:
            self.settings = self._begin(json.loads(json.dumps(identity)), settings)
        except BaseException:
            self.close()
            raise

    def _take_lock(self) -> int | None:
        if os.name != "posix":
            return None
        import fcntl

        handle = os.open(self.folder, os.O_RDONLY)
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(handle)
            raise InputError(
                f"the checkpoint {self.folder} is in use by another run; wait, or use another"
            ) from None
        except OSError:  # this file system has no locks, so the call goes on without one
            pass
        return handle

    def _begin(self, identity: dict[str, Any], settings: dict[str, Any]) -> dict[str, Any]:
        if not os.path.exists(self._manifest):
            # Each call has a folder of its own, because the result of a finished call may still be
            # reading from that call's folder.
            token = uuid.uuid4().hex[:12]
            self.root = os.path.join(self.folder, f"streamsor-{token}")
            with writing(self.root, _REMEDY):
                os.mkdir(self.root)
            manifest = {
                "format_version": FORMAT_VERSION,
                "token": token,
                "run": identity,
                "settings": settings,
            }
            self._publish(self._manifest, lambda file: file.write(json.dumps(manifest).encode()))
            return settings
        try:
            with open(self._manifest, "rb") as file:
                manifest = json.load(file)
            if (version := manifest["format_version"]) > FORMAT_VERSION:
                raise InputError(
                    f"the checkpoint {self.folder} has format version {version}, newer than this "
                    f"streamsor reads ({FORMAT_VERSION}). Upgrade streamsor, or delete it."
                )
            earlier, stored = manifest["run"], manifest["settings"]
            settings = {
                key: stored.get(key, own) if key in _LATER_SETTINGS else stored[key]
                for key, own in settings.items()
            }
            self.root = os.path.join(self.folder, f"streamsor-{int(manifest['token'], 16):012x}")
            changed = [key for key in identity if earlier.get(key) != identity[key]]
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise self.refusal("is damaged") from error
        self.version = version
        if self.outdated and _read_differently(changed):
            # The same file is read differently than it was, so the records are of other values.
            self._abandon()
            self.version = FORMAT_VERSION
            return self._begin(identity, settings)
        if "stamp" in changed:
            raise self.refusal("was made from other data, or the input has changed since")
        if changed:
            key = changed[0]
            raise self.refusal(
                f"was made from other data or options: {key} was "
                f"{printable(earlier.get(key))}, and is now {printable(identity[key])}"
            )
        return settings

    @property
    def outdated(self) -> bool:
        return self.version < FORMAT_VERSION

    def start_again(self) -> OutdatedError:
        """Drop all the records and their files. The caller raises the error that is returned."""
        self._abandon()
        return OutdatedError()

    def _abandon(self) -> None:
        self.retire()
        remove(self.root)

    def _drop_the_rest(self) -> OutdatedError:
        # Robust PCA's state has moved on with the later records, and cannot be taken back.
        if self.any_vectors or not self._position:
            return self.start_again()
        for name in sorted(os.listdir(self.root), reverse=True):
            if name.startswith("step-") and name >= os.path.basename(self._path()):
                remove(os.path.join(self.root, name))
        return OutdatedError()

    def refusal(self, reason: str) -> InputError:
        return InputError(
            f"the checkpoint {self.folder} {reason}. Delete it to start afresh, or use another."
        )

    def _path(self) -> str:
        return os.path.join(self.root, f"step-{self._position:05d}.npz")

    @property
    def replaying(self) -> bool:
        return os.path.exists(self._path())

    def replay(self, signature: str) -> Any:
        """The result in the next record, which must have been made under this signature."""
        try:
            with np.load(self._path(), allow_pickle=False) as arrays:
                recorded, tree = json.loads(arrays["tree"].item())
                result = records.decode(tree, arrays, self.root)
        except (ValueError, KeyError, TypeError, EOFError, OSError, zipfile.BadZipFile) as error:
            raise self.refusal("is damaged") from error
        if self.any_vectors:
            recorded, signature = (re.sub(r" \d+ ", " ", s, count=1) for s in (recorded, signature))
        if recorded != signature:
            if self.outdated:
                raise self._drop_the_rest()
            raise self.refusal("does not follow the steps of this run")
        self._position += 1
        return result

    def record(self, signature: str, result: object) -> None:
        arrays: dict[str, Any] = {}
        tree = records.encode(result, arrays, self.root)
        arrays["tree"] = np.array(json.dumps([signature, tree]).encode())
        self._publish(self._path(), lambda file: np.savez(file, **arrays))
        self._position += 1

    def _publish(self, path: str, write: Callable[[BinaryIO], object]) -> None:
        """Write a file so that it appears whole or not at all."""
        with writing(path, _REMEDY):
            with open(path + ".partial", "wb") as file:
                write(file)
                sync(file)
            os.replace(path + ".partial", path)

    def retire(self) -> None:
        """Remove the manifest, so that what is left in the folder is only scratch."""
        with suppress(FileNotFoundError):
            os.unlink(self._manifest)

    def discard_if_empty(self) -> None:
        """Remove a checkpoint with no record, so that it cannot block a corrected call."""
        if not os.path.exists(os.path.join(self.root, "step-00000.npz")):
            self._abandon()

    def close(self) -> None:
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None


def _read_differently(changed: list[str]) -> bool:
    """Whether the input and the options are the same, and only our reading of the input is not."""
    options_differ = set(changed) - _FROM_READING
    return not options_differ and ("revision" in changed or changed == ["chunks"])
