# Log to Weights & Biases. With WANDB_MODE=offline no account is needed, and `wandb sync` uploads the run later.
#   lightning-sparse fit --config configs/bert_squad.yaml --config configs/overlays/wandb.yaml
trainer:
  logger:
    class_path: pytorch_lightning.loggers.WandbLogger
    init_args: {project: lightning-sparse, save_dir: runs}
