# HSPG. Its paper also tunes epsilon: 0.02 for ResNet18; for VGG16, 0.03 on CIFAR-10 and 0.05 on Fashion-MNIST.
sparsity:
  groups: rows
  method:
    class_path: lightning_sparse.HSPG
    init_args: {lam: 1e-3, prox_for: 150 epochs, epsilon: 0.0}
