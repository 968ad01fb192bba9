"""The papers' CNNs on CIFAR-10 and Fashion-MNIST."""

from lightning_sparse.recipes.images.networks import VGG16, MobileNetV1, ResNet18, SmallCNN

__all__ = ["VGG16", "MobileNetV1", "ResNet18", "SmallCNN"]
