"""The papers' CNNs on CIFAR-10 and Fashion-MNIST."""

from lightning_sparse.recipes.images.classifier import ImageClassifier
from lightning_sparse.recipes.images.data import ImageData
from lightning_sparse.recipes.images.networks import VGG16, MobileNetV1, ResNet18, SmallCNN

__all__ = ["VGG16", "ImageClassifier", "ImageData", "MobileNetV1", "ResNet18", "SmallCNN"]
