"""Checkpoints, as a journal of what each Dask graph returned.

Algorithms are deterministic, so a resumed run starts again from the top and is handed the
recorded results until they run out. No algorithm has to know.

A checkpoint of an earlier format version is followed for as long as its graphs are the ones that
this release would run. Records past that point are dropped, and their work is done again.
"""

import dataclasses
import json
import os
import re
import uuid
import zipfile
from contextlib import suppress
from typing import Any

import numpy as np

from streamsor.common.errors import InputError
from streamsor.common.text import printable
from streamsor.common.types import Array
from streamsor.engine.blocks.feed import Tally
from streamsor.engine.columns.survey import Survey
from streamsor.engine.passes.sweep import Partial
from streamsor.engine.runtime.scratch import Filed, remove, sync, writing

# Raise this with any change to the records, or to the order of an algorithm's graphs.
FORMAT_VERSION = 2
_MANIFEST = "streamsor-checkpoint.json"
_RECORDS = {kind.__name__: kind for kind in (Partial, Survey, Tally)}
_REMEDY = "Free some space, or choose another --checkpoint folder."


class OutdatedError(Exception):
    """Records of an earlier release were dropped, and the run has to start from the top."""


class Journal:
    def __init__(self, folder: str, identity: dict[str, Any], settings: dict[str, Any]):
        """`identity` must match an earlier run's. That run's `settings` replace these."""
        if os.path.exists(folder) and not os.path.isdir(folder):
            raise InputError(f"the checkpoint {folder} is a file; give a folder")
        self.folder = os.path.abspath(folder)
        self._manifest = os.path.join(self.folder, _MANIFEST)
        self._position = 0
        self.version = FORMAT_VERSION
        self.any_width = False  # accept a record whose basis has another number of columns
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
        except OSError:  # a file system without locks
            pass
        return handle

    def _begin(self, identity: dict[str, Any], settings: dict[str, Any]) -> dict[str, Any]:
        if not os.path.exists(self._manifest):
            # A folder for each run: an earlier run's result may still be reading from its own.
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
            earlier, settings = manifest["run"], {k: manifest["settings"][k] for k in settings}
            self.root = os.path.join(self.folder, f"streamsor-{int(manifest['token'], 16):012x}")
            changed = [key for key in identity if earlier.get(key) != identity[key]]
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise self.refuse("is damaged") from error
        self.version = version
        if self.outdated and _read_differently(changed):
            # The same file is read differently than it was, so the records are of other values.
            self._abandon()
            self.version = FORMAT_VERSION
            return self._begin(identity, settings)
        if "stamp" in changed:
            raise self.refuse("was made from other data, or the input has changed since")
        if changed:
            key = changed[0]
            raise self.refuse(
                f"was made from other data or options: {key} was "
                f"{printable(earlier.get(key))}, and is now {printable(identity[key])}"
            )
        return settings

    @property
    def outdated(self) -> bool:
        return self.version < FORMAT_VERSION

    def start_again(self) -> OutdatedError:
        """Drop all the records and what they refer to."""
        self._abandon()
        return OutdatedError()

    def _abandon(self) -> None:
        self.retire()
        remove(self.root)

    def _drop_the_rest(self) -> OutdatedError:
        # Robust PCA's state has moved on with the later records, and cannot be taken back.
        if self.any_width or not self._position:
            return self.start_again()
        for name in sorted(os.listdir(self.root), reverse=True):
            if name.startswith("step-") and name >= os.path.basename(self._path()):
                remove(os.path.join(self.root, name))
        return OutdatedError()

    def refuse(self, reason: str) -> InputError:
        return InputError(
            f"the checkpoint {self.folder} {reason}. Delete it to start afresh, or use another."
        )

    def _path(self) -> str:
        return os.path.join(self.root, f"step-{self._position:05d}.npz")

    @property
    def replaying(self) -> bool:
        return os.path.exists(self._path())

    def replay(self, signature: str) -> Any:
        try:
            with np.load(self._path(), allow_pickle=False) as arrays:
                recorded, tree = json.loads(arrays["tree"].item())
                result = self._decode(tree, arrays)
        except (ValueError, KeyError, TypeError, EOFError, OSError, zipfile.BadZipFile) as error:
            raise self.refuse("is damaged") from error
        if self.any_width:
            recorded, signature = (re.sub(r" \d+ ", " ", s, count=1) for s in (recorded, signature))
        if recorded != signature:
            if self.outdated:
                raise self._drop_the_rest()
            raise self.refuse("does not follow the steps of this run")
        self._position += 1
        return result

    def record(self, signature: str, result: Any) -> None:
        arrays: dict[str, Any] = {}
        arrays["tree"] = np.array(json.dumps([signature, self._encode(result, arrays)]).encode())
        self._publish(self._path(), lambda file: np.savez(file, **arrays))
        self._position += 1

    def _publish(self, path: str, write: Any) -> None:
        with writing(path, _REMEDY):
            with open(path + ".partial", "wb") as file:
                write(file)
                sync(file)
            os.replace(path + ".partial", path)

    def _encode(self, value: Any, arrays: dict[str, Array]) -> Any:
        if isinstance(value, np.ndarray):
            arrays[name := f"array{len(arrays)}"] = value
            return {"array": name}
        if isinstance(value, Filed):
            path = os.path.relpath(value.path, self.root).replace(os.sep, "/")
            return {"file": path, "shape": value.shape, "dtype": value.dtype}
        if isinstance(value, list):
            return [self._encode(item, arrays) for item in value]
        if dataclasses.is_dataclass(value):
            fields = {key: self._encode(item, arrays) for key, item in vars(value).items()}
            return {"record": type(value).__name__, "fields": fields}
        return value

    def _decode(self, tree: Any, arrays: Any) -> Any:
        if isinstance(tree, list):
            return [self._decode(item, arrays) for item in tree]
        if not isinstance(tree, dict):
            return tree
        if "array" in tree:
            return arrays[tree["array"]]
        if "file" in tree:
            if not re.fullmatch(r"[\w-]+/\w+", tree["file"]) or np.dtype(tree["dtype"]).hasobject:
                raise ValueError("not a file of this checkpoint")
            return Filed(os.path.join(self.root, tree["file"]), tuple(tree["shape"]), tree["dtype"])
        fields = {key: self._decode(item, arrays) for key, item in tree["fields"].items()}
        return _RECORDS[tree["record"]](**fields)

    def retire(self) -> None:
        """The run is over: from here on, what is left is only scratch."""
        with suppress(FileNotFoundError):
            os.unlink(self._manifest)

    def discard_if_empty(self) -> None:
        """A run that failed before its first record must not block a corrected one."""
        if not os.path.exists(os.path.join(self.root, "step-00000.npz")):
            self._abandon()

    def close(self) -> None:
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None


def _read_differently(changed: list[str]) -> bool:
    """Whether the input and the options are the same, and only our reading of the input is not."""
    options_differ = set(changed) - {
        "revision",
        "stamp",
        "shape",
        "stored dtype",
        "chunks",
        "frame_axis",
    }
    return not options_differ and ("revision" in changed or changed == ["chunks"])
