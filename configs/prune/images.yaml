# Three sizes of a trained CNN, with no training. It goes after the config that the model was trained with:
#   lightning-sparse prune --config RUN/config.yaml --config configs/prune/images.yaml \
#     --ckpt_path RUN/checkpoints/NAME.ckpt
# To train each of them for an epoch as well, add --prune.train true --trainer.max_epochs 1 --model.lr 0.01.
data:
  init_args: {augment: false}
prune: {target: [0.5, 0.75, 0.9], target_unit: parameters, batches: 8, output: runs/prune_images}
