# CIFAR-10 at the papers' settings. Add a file from methods/, and choose vgg16, resnet18 or mobilenet_v1:
#   lightning-sparse fit --config configs/images/cifar10.yaml --config configs/images/methods/hspg.yaml \
#     --model.network vgg16 --data.path data/cifar10
# Without --data.path the images come from the Hugging Face hub.
seed_everything: 0
model:
  class_path: lightning_sparse.recipes.images.ImageClassifier
  init_args: {network: resnet18, channels: 3, lr: 0.1, schedule: steps, decay_every: 75}
data:
  class_path: lightning_sparse.recipes.images.ImageData
  init_args: {hub_name: uoft-cs/cifar10, batch_size: 128}
trainer: {max_epochs: 300, default_root_dir: runs/cifar10}
