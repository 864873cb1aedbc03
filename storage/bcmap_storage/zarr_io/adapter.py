"""A `Location` as a store for zarr-python and xarray, with the same retries and errors as bcmap's own reads."""

import asyncio
from collections.abc import AsyncIterator, Iterable

from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, Store

from bcmap_storage.errors import StoreError
from bcmap_storage.locations import Location
from bcmap_storage.zarr_io.written import write_object


class ReadOnlyStore(Store):
    """bcmap writes every chunk, so an absent one is an error here and not a run of fill values."""

    supports_writes = False
    supports_deletes = False
    supports_listing = True

    def __init__(self, root: Location) -> None:
        super().__init__(read_only=True)
        self.root = root.absolute()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ReadOnlyStore) and other.root == self.root

    def __str__(self) -> str:
        return str(self.root)

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        where = self.root / key
        try:
            return prototype.buffer.from_bytes(await asyncio.to_thread(where.read, *_span(byte_range)))
        except FileNotFoundError:
            self.note_absence(key)
            return None

    def note_absence(self, key: str) -> None:
        """Raise an error, or return for zarr to take the object as never written."""
        if (where := self.root / key).name.startswith("c."):
            raise StoreError(f"{where}: the object is missing.") from None

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return await asyncio.gather(*(self.get(key, prototype, byte_range) for key, byte_range in key_ranges))

    async def exists(self, key: str) -> bool:
        return await asyncio.to_thread((self.root / key).is_file)

    async def set(self, key: str, value: Buffer) -> None:
        self._check_writable()

    async def delete(self, key: str) -> None:
        self._check_writable()

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        async for name in self.list_dir(prefix):
            key = f"{prefix.rstrip('/')}/{name}".lstrip("/")
            if await self.exists(key):
                yield key
            else:
                async for below in self.list_prefix(key):
                    yield below

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        for name in await asyncio.to_thread((self.root / prefix).children):
            yield name


class WritingStore(ReadOnlyStore):
    """For one new array. Its metadata waits for `publish`, since an array that has it counts as complete."""

    supports_writes = True

    def __init__(self, root: Location) -> None:
        super().__init__(root)
        self._read_only, self._metadata = False, b""

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> None:
        return None

    async def set(self, key: str, value: Buffer) -> None:
        if key == "zarr.json":
            self._metadata = value.to_bytes()
        else:
            await asyncio.to_thread(write_object, self.root / key, value.to_bytes())

    async def set_if_not_exists(self, key: str, value: Buffer) -> None:
        await self.set(key, value)

    def publish(self) -> None:
        write_object(self.root / "zarr.json", self._metadata)


def _span(request: ByteRequest | None) -> tuple[int, int]:
    if request is None:
        return 0, -1
    if isinstance(request, RangeByteRequest):
        return request.start, request.end - request.start
    return (request.offset, -1) if isinstance(request, OffsetByteRequest) else (-request.suffix, request.suffix)
