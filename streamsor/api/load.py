"""`streamsor.load`."""

from streamsor.api.arguments import checked_settings
from streamsor.api.robust.result import RpcaResult
from streamsor.api.svd.result import SvdResult
from streamsor.common.types import Path, Size, StorageOptions
from streamsor.results.loading import read_record
from streamsor.storage.location import Location

_KINDS: tuple[type[SvdResult | RpcaResult], ...] = (SvdResult, RpcaResult)


def load(
    path: Path, *, memory: Size | None = None, storage_options: StorageOptions = None
) -> SvdResult | RpcaResult:
    """Read a result that `svd` or `rpca` saved.

    Arrays too large for `memory` (default: half of what is available) stay in the file, and
    can be sliced.
    """
    budget = checked_settings(memory=memory).local_resources().memory
    return read_record(Location.of(path, storage_options), _KINDS, budget)
