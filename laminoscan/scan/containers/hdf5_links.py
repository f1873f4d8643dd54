"""Finding an object in an HDF5 file without leaving the file's folder."""

from pathlib import Path
from typing import Any

from laminoscan.errors import InputError
from laminoscan.ground.hdf5 import open_to_read
from laminoscan.scan.containers.hdf5_storage import check_readable, check_written

_MOST_LINKS = 16


class Links:
    """Follows links by hand, since the library would follow them anywhere. Close it after use."""

    def __init__(self, path: Path) -> None:
        self._path, self._folder = path, path.resolve().parent
        self.files: dict[Path, Any] = {}
        self.root = self._open(path.resolve())

    def close(self) -> None:
        for file in self.files.values():
            file.close()

    def find(self, group: Any, name: str, depth: int = 0) -> Any:
        """The group or dataset, or None."""
        import h5py

        if depth > _MOST_LINKS:
            raise InputError(f"{self._path}: its links to {name} run in a circle. Save the scan again.")
        node = group.file if name.startswith("/") else group
        for part in (part for part in name.split("/") if part not in ("", ".")):
            link = node.get(part, getlink=True) if isinstance(node, h5py.Group) else None
            if link is None:
                return None
            if isinstance(link, h5py.ExternalLink):
                node = self.find(self._open(self._within(node, link.filename)), link.path, depth + 1)
            else:
                node = self.find(node, link.path, depth + 1) if isinstance(link, h5py.SoftLink) else node[part]
        if isinstance(node, h5py.Dataset):
            self._check_storage(node, depth)
        return node

    def _check_storage(self, data: Any, depth: int) -> None:
        check_readable(self._path, data)
        sources = {(each.file_name, each.dset_name) for each in data.virtual_sources()} if data.is_virtual else ()
        for file_name, name in sources:
            file = data.file if file_name == "." else self._open(self._within(data, file_name))
            # The library would fill a missing source with zeros, and reads % as a pattern for other names.
            if "%" in file_name + name or (source := self.find(file, name, depth + 1)) is None:
                raise InputError(f"{self._path}: needs {name} in {file_name}, which is missing. Copy the whole scan.")
            check_written(Path(source.file.filename), source)

    def _within(self, node: Any, written: str) -> Path:
        target = Path(node.file.filename).parent / written
        # To resolve a path on another server, Windows would log in there.
        is_remote = target.drive.startswith("\\\\") and target.drive.lower() != self._folder.drive.lower()
        if is_remote or not (target := target.resolve()).is_relative_to(self._folder):
            raise InputError(
                f"{self._path}: links to {written}, outside its folder, which is not followed. "
                "Save the data in the file, or in its folder."
            )
        if not target.is_file():
            raise InputError(f"{self._path}: links to {written}, which is missing. Copy the whole scan.")
        return target

    def _open(self, path: Path) -> Any:
        if path not in self.files:
            self.files[path] = open_to_read(path)
        return self.files[path]
