"""Read labelled images in the forms that Fashion-MNIST and CIFAR-10 are published in."""

import io
import math
import pickle
import re
import struct
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any, Literal

import numpy as np

from lightning_sparse.errors import SparsityError, import_extra
from lightning_sparse.files.text import open_binary

Split = Literal["train", "test"]
_CIFAR_SHAPE = (3, 32, 32)
_FORMS = (
    "IDX files (train-images-idx3-ubyte and its three companions), CIFAR-10 batches (data_batch_1 to 5 and test_batch, "
    "pickled or .bin) or their tar archive, or train.npz and test.npz with the arrays x and y"
)


@dataclass(frozen=True)
class LabelledImages:
    """uint8 images as (count, channels, height, width), and int64 class numbers."""

    images: np.ndarray
    labels: np.ndarray


@dataclass(frozen=True)
class _File:
    place: str
    read: Callable[[], bytes]


def read_images(path: str | Path, split: Split) -> LabelledImages:
    """Read one split from a folder, searched three levels deep, or from a tar archive.

    Raises:
        SparsityError: If no known form is there, or a file is missing, cut off or damaged.
    """
    root = Path(path).expanduser()
    files = _index(root)

    def need(name: str) -> _File:
        if name not in files:
            raise SparsityError(f"{root} has no {name}. It should hold {_FORMS}.")
        if len(folders := {str(Path(file.place).parent) for file in files[name]}) > 1:
            raise SparsityError(f"There is a {name} in each of {', '.join(sorted(folders))}. Name one of them.")
        return files[name][0]

    batches = [f"data_batch_{number}" for number in range(1, 6)] if split == "train" else ["test_batch"]
    if any(name.endswith("-ubyte") for name in files):
        prefix = "train" if split == "train" else "t10k"
        images, labels = need(f"{prefix}-images-idx3-ubyte"), need(f"{prefix}-labels-idx1-ubyte")
        return _checked(_idx(images, 3), _idx(labels, 1), f"{images.place} and {labels.place}")
    for suffix, reader in [(".bin", _cifar_binary), ("", _cifar_pickle)]:
        if batches[0] + suffix in files:
            parts = [reader(need(name + suffix)) for name in batches]
            return LabelledImages(np.concatenate([p.images for p in parts]), np.concatenate([p.labels for p in parts]))
    archives = [file for name, found in files.items() if name.endswith((".tar", ".tgz")) for file in found]
    if f"{split}.npz" not in files and len(archives) == 1 and root.is_dir():
        return read_images(archives[0].place, split)
    return _npz(need(f"{split}.npz"))


def read_hub_images(name: str, split: Split) -> LabelledImages:
    """Read one split of a Hugging Face data set that has one image column and one class column."""
    datasets = import_extra("datasets", "datasets")
    try:
        table = datasets.load_dataset(name, split=split)
    except (OSError, ValueError) as error:
        raise SparsityError(f"Cannot load the {split} split of the data set {name!r}: {error}") from error
    columns = [
        [column for column, feature in table.features.items() if isinstance(feature, kind)]
        for kind in (datasets.Image, datasets.ClassLabel)
    ]
    if [len(found) for found in columns] != [1, 1]:
        raise SparsityError(f"{name} needs one Image column and one ClassLabel column, but has {table.column_names}.")
    (image,), (label,) = columns
    images = [np.asarray(picture) for picture in table[image]]
    if len({picture.shape for picture in images}) != 1:
        raise SparsityError(f"The images of {name} differ in size or mode. This recipe needs them all alike.")
    return _checked(np.stack(images), np.asarray(table[label]), name)


def _index(root: Path) -> dict[str, list[_File]]:
    """The files under their usual names, whatever their case and compression."""
    files: dict[str, list[_File]] = {}
    for file in _in_folder(root) if root.is_dir() else _in_archive(root):
        name = re.sub(r"\.(gz|bz2|xz)$", "", Path(file.place).name.lower()).replace(".idx", "-idx")
        files.setdefault(name, []).append(file)
    return files


def _in_folder(root: Path) -> Iterator[_File]:
    for pattern in ("*", "*/*", "*/*/*"):
        yield from (_File(str(path), partial(_read, path)) for path in sorted(root.glob(pattern)) if path.is_file())


def _in_archive(path: Path) -> Iterator[_File]:
    try:
        with open_binary(path) as stream, tarfile.open(fileobj=stream, mode="r|") as archive:
            for member in archive:
                if member.isfile() and (content := archive.extractfile(member)):
                    yield _File(f"{path}/{PurePosixPath(member.name)}", partial(bytes, content.read()))
    except tarfile.TarError as error:
        raise SparsityError(f"{path} is not a whole tar archive ({error}). Name a folder with {_FORMS}.") from error


def _read(path: Path) -> bytes:
    with open_binary(path) as stream:
        return stream.read()


def _idx(file: _File, dimensions: int) -> np.ndarray:
    content, start = file.read(), 4 + 4 * dimensions
    if len(content) < start or content[:4] != bytes([0, 0, 8, dimensions]):
        raise SparsityError(f"{file.place} is not an IDX file of bytes in {dimensions} dimensions. Download it again.")
    shape = struct.unpack(f">{dimensions}I", content[4:start])
    if len(content) != start + math.prod(shape):
        raise SparsityError(
            f"{file.place} has {len(content)} bytes, but its header promises {start + math.prod(shape)}. "
            "It is cut off or damaged: download it again."
        )
    return np.frombuffer(content, np.uint8, offset=start).reshape(shape)


def _cifar_binary(file: _File) -> LabelledImages:
    content, record = file.read(), 1 + math.prod(_CIFAR_SHAPE)
    if len(content) % record:
        raise SparsityError(f"{file.place} ends inside a record of {record} bytes. It is cut off: download it again.")
    records = np.frombuffer(content, np.uint8).reshape(-1, record)
    return _checked(records[:, 1:].reshape(-1, *_CIFAR_SHAPE), records[:, 0], file.place)


class _ArraysOnly(pickle.Unpickler):
    """Builds NumPy arrays and plain data, and refuses any pickle that would run other code."""

    def find_class(self, module: str, name: str) -> Any:
        module = module.replace("numpy.core", "numpy._core")
        if f"{module}.{name}" not in {
            "numpy.ndarray",
            "numpy.dtype",
            "numpy._core.multiarray._reconstruct",
            "numpy._core.numeric._frombuffer",
            "_codecs.encode",
        }:
            raise pickle.UnpicklingError(f"it asks for {module}.{name}, which is not an array")
        return super().find_class(module, name)


def _cifar_pickle(file: _File) -> LabelledImages:
    stream = io.BytesIO(file.read())
    try:
        loaded = _ArraysOnly(stream, encoding="latin1").load()
        batch = {key.decode() if isinstance(key, bytes) else key: value for key, value in loaded.items()}
        images, labels = batch["data"].reshape(-1, *_CIFAR_SHAPE), np.asarray(batch["labels"])
    except (pickle.UnpicklingError, EOFError, AttributeError, KeyError, ValueError) as error:
        raise SparsityError(f"{file.place} is not a whole CIFAR-10 batch ({error}). Download it again.") from error
    return _checked(images, labels, file.place)


def _npz(file: _File) -> LabelledImages:
    stream = io.BytesIO(file.read())
    try:
        arrays = np.load(stream, allow_pickle=False)
        images, labels = arrays["x"], arrays["y"]
    except (zipfile.BadZipFile, zlib.error, EOFError, LookupError, ValueError) as error:
        raise SparsityError(
            f"{file.place} is cut off or lacks an array ({error}). Write it with numpy.savez(file, x=images, y=labels)."
        ) from error
    return _checked(images, labels, file.place)


def _checked(images: np.ndarray, labels: np.ndarray, place: str) -> LabelledImages:
    if images.ndim == 3:
        images = images[:, None]
    elif images.ndim == 4 and images.shape[3] <= 4:
        images = images.transpose(0, 3, 1, 2)
    if images.dtype != np.uint8 or images.ndim != 4 or images.shape[1] > 4 or not len(images):
        raise SparsityError(
            f"{place}: the images are {images.dtype} of shape {images.shape}. "
            "They must be uint8, as (count, height, width) or with up to 4 channels."
        )
    if labels.shape not in [(len(images),), (len(images), 1)] or labels.dtype.kind not in "iu" or labels.min() < 0:
        raise SparsityError(
            f"{place}: there are {len(images)} images, and {labels.dtype} labels of shape {labels.shape}. "
            "Each image needs one whole class number from 0 up."
        )
    return LabelledImages(images, labels.reshape(-1).astype(np.int64))
