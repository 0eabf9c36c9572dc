"""Read a large HDF5 or a Zarr store where it is, on its server."""

import io
from contextlib import suppress
from pathlib import Path
from typing import Any

from filelock import FileLock
from tenacity import AsyncRetrying

from raincast.archive.client import Client, is_forbidden
from raincast.errors import UnreachableError, require_extra
from raincast.machine.files import write_atomically

ZARR_METADATA = ("zarr.json", ".zmetadata", ".zgroup")
# An HDF5's directory lies all through the file, and servers count requests. So a file is fetched
# in about 48 blocks, within these sizes.
BLOCKS, SMALLEST_BLOCK, LARGEST_BLOCK = 48, 1 << 20, 64 << 20


class CachedFile(io.RawIOBase):
    """A remote file of `size` bytes. Each block is fetched once into `folder`, for all workers."""

    def __init__(self, client: Client, size: int, folder: Path) -> None:
        self.client, self.size, self.folder, self.position = client, size, folder, 0
        self.block_bytes = min(max(size // BLOCKS, SMALLEST_BLOCK), LARGEST_BLOCK)
        # h5py may replace an error that passes through it, so the caller looks here too.
        self.failure: Exception | None = None

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self.position = offset + (0, self.position, self.size)[whence]
        return self.position

    def readinto(self, buffer: Any) -> int:
        view, done = memoryview(buffer).cast("B"), 0
        while done < len(view) and self.position < self.size:
            number, offset = divmod(self.position, self.block_bytes)
            with self._block(number).open("rb", buffering=0) as file:
                file.seek(offset)
                count = file.readinto(view[done:]) or 0
            done, self.position = done + count, self.position + count
        return done

    def _block(self, number: int) -> Path:
        path = self.folder / f"block-{number}"
        if path.exists():
            return path
        if self.failure:
            raise self.failure
        start, end = number * self.block_bytes, min((number + 1) * self.block_bytes, self.size)

        def fetch() -> bytes:
            content = self.client.files.cat_file(self.client.url, start=start, end=end)
            if len(content) != end - start:
                raise OSError(f"{len(content)} of {end - start} bytes arrived")
            return content

        self.folder.mkdir(parents=True, exist_ok=True)
        with FileLock(path.with_suffix(".lock")):
            try:
                if not path.exists():
                    write_atomically(path, self.client.retried(fetch))
            except FileNotFoundError:
                self.failure = UnreachableError("A file has gone from the server. Run again.")
                raise self.failure from None
            except Exception as error:
                self.failure = error
                raise
        return path


def zarr_store(client: Client) -> Any:
    """Open the Zarr store at the client's address, with its retries around every request."""
    require_extra("a Zarr store", "zarr", "zarr")
    from zarr.core.buffer import default_buffer_prototype
    from zarr.storage import FsspecStore, WrapperStore

    class Retrying(WrapperStore):  # type: ignore[type-arg]
        async def get(self, *arguments: Any, **options: Any) -> Any:
            return await AsyncRetrying(**client.policy())(self._get, *arguments, **options)

        async def _get(self, *arguments: Any, **options: Any) -> Any:
            try:
                return await self._store.get(*arguments, **options)
            except Exception as error:
                if is_forbidden(error) and await self._is_public():
                    return None
                raise

        async def _is_public(self) -> bool:
            """Say whether the metadata can still be read, so that a 403 means "not found"."""
            for name in ZARR_METADATA:
                with suppress(Exception):
                    if await self._store.get(name, default_buffer_prototype()) is not None:
                        return True
            return False

        async def list_dir(self, prefix: str) -> Any:
            async def names() -> list[str]:
                return [name async for name in self._store.list_dir(prefix)]

            found: list[str] = await AsyncRetrying(**client.policy())(names)
            for name in found:
                yield name

    return Retrying(FsspecStore.from_url(client.url, client.options, read_only=True))
