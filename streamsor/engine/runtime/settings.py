"""How a call is to be run, and the resources that follow from that."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from streamsor.engine.kernels import products
from streamsor.engine.runtime.memory import default_budget

if TYPE_CHECKING:
    from distributed import Client


@dataclass(frozen=True, kw_only=True)
class Resources:
    """What a plan may count on. A checkpoint stores these fields by name."""

    memory: int  # the budget of one process
    threads: int  # in one process
    processes: int = 1
    cluster: bool = False
    # Whether blocks are cut for the compiled product. Any install can multiply them either way.
    compiled: bool = field(default_factory=lambda: bool(products.BITS))


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The caller's choices of how to run, as opposed to what to compute."""

    memory: int | None = None
    workers: int | None = None
    client: "Client | str | None" = None  # text is a scheduler's address
    scratch: str | None = None
    checkpoint: str | None = None
    progress: bool = False

    def local_resources(self) -> Resources:
        from dask.system import CPU_COUNT  # which respects affinity and container quotas

        return Resources(memory=self.memory or default_budget(), threads=self.workers or CPU_COUNT)
