# Remove 75% of a small CNN's parameters while it learns Fashion-MNIST. It takes a few minutes on a CPU.
#   lightning-sparse fit --config configs/images/target.yaml --data.path data/fashion_mnist
# Without --data.path the images come from the Hugging Face hub.
seed_everything: 0
model:
  class_path: lightning_sparse.recipes.images.ImageClassifier
  init_args:
    network: small_cnn
    channels: 1
    image_size: 28
    lr: 0.1
    momentum: 0.9
    weight_decay: 5e-4
    schedule: one_cycle
data:
  class_path: lightning_sparse.recipes.images.ImageData
  init_args: {hub_name: zalando-datasets/fashion_mnist, augment: false}
sparsity: {target_sparsity: 0.75, target_unit: parameters}
trainer: {max_epochs: 6, default_root_dir: runs/target}
