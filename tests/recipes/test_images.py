import gzip
import pickle
import shutil
import struct
from fractions import Fraction

import numpy as np
import pytest
import torch
from pytorch_lightning import Trainer

from lightning_sparse.errors import SparsityError
from lightning_sparse.recipes.images import VGG16, ImageClassifier, ImageData, MobileNetV1, ResNet18
from lightning_sparse.recipes.images.data import shift_and_flip
from lightning_sparse.recipes.images.formats import read_hub_images, read_images

COLOUR = np.random.default_rng(0).integers(0, 256, (10, 3, 32, 32), dtype=np.uint8)
GREY = COLOUR[:, :1, :28, :28]
LABELS = np.arange(10, dtype=np.uint8)
BATCHES = {f"data_batch_{k + 1}": slice(2 * k, 2 * k + 2) for k in range(5)} | {"test_batch": slice(3)}


def write_idx(folder, name="{}-{}-idx{}-ubyte", pack=bytes):
    folder.mkdir(parents=True, exist_ok=True)
    for prefix, part in [("train", slice(None)), ("t10k", slice(3))]:
        for kind, array in [("images", GREY[part, 0]), ("labels", LABELS[part])]:
            header = struct.pack(f">4B{array.ndim}I", 0, 0, 8, array.ndim, *array.shape)
            (folder / name.format(prefix, kind, array.ndim)).write_bytes(pack(header + array.tobytes()))


def write_pickles(folder, protocol=2):
    for name, part in BATCHES.items():
        batch = {b"data": COLOUR[part].reshape(-1, 3072), b"labels": LABELS[part].tolist()}
        (folder / name).write_bytes(pickle.dumps(batch, protocol))


def write_binary(folder):
    for name, part in BATCHES.items():
        (folder / f"{name}.bin").write_bytes(np.hstack([LABELS[part, None], COLOUR[part].reshape(-1, 3072)]).tobytes())


def write_archive(folder):
    (inner := folder / "cifar-10-batches-py").mkdir()
    write_pickles(inner)
    shutil.make_archive(str(folder / "cifar-10-python"), "gztar", folder, inner.name)
    shutil.rmtree(inner)


def write_npz(folder, images=COLOUR, labels=LABELS):
    np.savez(folder / "train.npz", x=images, y=labels)
    np.savez_compressed(folder / "test.npz", x=images[:3], y=labels[:3])


FORMS = {
    "idx": (write_idx, GREY),
    "idx.gz": (lambda folder: write_idx(folder, "{}-{}-idx{}-ubyte.gz", gzip.compress), GREY),
    "idx with dots, nested": (lambda folder: write_idx(folder / "FashionMNIST/raw", "{}-{}.idx{}-ubyte"), GREY),
    "pickles": (write_pickles, COLOUR),
    "newer pickles": (lambda folder: write_pickles(folder, 5), COLOUR),
    "binary": (write_binary, COLOUR),
    "archive": (write_archive, COLOUR),
    "npz": (write_npz, COLOUR),
    "npz, channels last": (lambda folder: write_npz(folder, COLOUR.transpose(0, 2, 3, 1), LABELS[:, None]), COLOUR),
    "npz, grey": (lambda folder: write_npz(folder, GREY[:, 0]), GREY),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_images(tmp_path, form):
    write, images = FORMS[form]
    write(tmp_path)
    for split, count in [("train", 10), ("test", 3)]:
        found = read_images(tmp_path, split)
        np.testing.assert_array_equal(found.images, images[:count])
        assert found.labels.tolist() == list(range(count))


@pytest.mark.parametrize("form", FORMS)
def test_a_cut_off_file_is_named(tmp_path, form):
    FORMS[form][0](tmp_path)
    victim = max((path for path in tmp_path.rglob("*") if path.is_file()), key=lambda path: path.stat().st_size)
    victim.write_bytes(victim.read_bytes()[:-1000])
    with pytest.raises(SparsityError, match=victim.name):
        for split in ("train", "test"):
            read_images(tmp_path, split)


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda folder: None, "should hold IDX files"),
        (lambda folder: (write_binary(folder), (folder / "data_batch_3.bin").unlink()), "has no data_batch_3.bin"),
        (lambda folder: (write_idx(folder / "MNIST"), write_idx(folder / "FashionMNIST")), "Name one of them"),
        (lambda folder: write_npz(folder, COLOUR / 255), "must be uint8"),
        (lambda folder: write_npz(folder, labels=LABELS[:9]), "10 images"),
        (lambda folder: np.savez(folder / "train.npz", images=COLOUR), "lacks an array"),
        (lambda folder: (folder / "data_batch_1").write_bytes(pickle.dumps(Fraction(1))), "asks for fractions"),
    ],
)
def test_wrong_files_are_refused_with_the_cause(tmp_path, write, message):
    write(tmp_path)
    with pytest.raises(SparsityError, match=message):
        read_images(tmp_path, "train")


def test_a_data_set_in_the_hubs_layout_loads(tmp_path, monkeypatch):
    datasets = pytest.importorskip("datasets")
    monkeypatch.setattr(datasets.config, "HF_DATASETS_CACHE", tmp_path / "cache")
    monkeypatch.setattr(datasets.config, "HF_UPDATE_DOWNLOAD_COUNTS", False)
    features = datasets.Features(img=datasets.Image(), label=datasets.ClassLabel(num_classes=10))
    table = datasets.Dataset.from_dict({"img": list(COLOUR.transpose(0, 2, 3, 1)), "label": LABELS}, features)
    table.to_parquet(tmp_path / "set" / "train.parquet")
    found = read_hub_images(str(tmp_path / "set"), "train")
    np.testing.assert_array_equal(found.images, COLOUR)
    np.testing.assert_array_equal(found.labels, LABELS)


def test_held_out_images_are_not_trained_on(tmp_path):
    write_npz(tmp_path)
    data = ImageData(str(tmp_path), holdout=4)
    assert sorted(next(iter(data.train_dataloader()))[1].tolist()) == [0, 1, 2, 3, 4, 5]
    images, labels = next(iter(data.val_dataloader()))
    assert labels.tolist() == [6, 7, 8, 9]
    np.testing.assert_allclose(images, COLOUR[6:] / 127.5 - 1, atol=1e-6)
    with pytest.raises(SparsityError, match="do not fit"):
        ImageData(str(tmp_path), holdout=4, train_size=7).train_dataloader()


def test_augmentation_gives_every_shift_and_mirror_and_nothing_else():
    torch.manual_seed(0)
    image = torch.from_numpy(COLOUR[0, :, :9, :7])
    padded = torch.nn.functional.pad(image, [4] * 4)
    crops = [padded[:, top : top + 9, left : left + 7] for top in range(9) for left in range(9)]
    expected = {view.numpy().tobytes() for crop in crops for view in (crop, crop.flip(2))}
    assert {view.numpy().tobytes() for view in shift_and_flip(image.expand(3000, -1, -1, -1))} == expected


@pytest.mark.parametrize(("network", "millions"), [(VGG16, 14.7), (ResNet18, 11.2), (MobileNetV1, 3.2)])
def test_the_networks_have_their_usual_sizes_and_take_both_data_sets(network, millions):
    with torch.device("meta"):
        assert round(sum(parameter.numel() for parameter in network().parameters()) / 1e6, 1) == millions
    assert network(width=0.125)(torch.zeros(2, 3, 32, 32)).shape == (2, 10)
    assert network(channels=1, width=0.125)(torch.zeros(2, 1, 28, 28)).shape == (2, 10)


def test_a_model_for_other_images_is_refused(tmp_path):
    write_idx(tmp_path)
    with pytest.raises(SparsityError, match=r"--model\.channels 1"):
        Trainer(fast_dev_run=True).fit(ImageClassifier("small_cnn"), ImageData(str(tmp_path)))
