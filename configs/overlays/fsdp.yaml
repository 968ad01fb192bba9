# FSDP: weights, gradients and optimizer state are sharded over this machine's GPUs. The SQuAD recipe wraps each layer.
#   lightning-sparse fit --config configs/bert_squad.yaml --config configs/overlays/fsdp.yaml
# Each rank writes its own part of a checkpoint. For one file, give --trainer.strategy.state_dict_type full.
trainer:
  devices: auto
  strategy:
    class_path: pytorch_lightning.strategies.FSDPStrategy
    init_args: {state_dict_type: sharded}
