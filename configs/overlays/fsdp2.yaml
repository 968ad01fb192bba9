# FSDP2, for a module that calls fully_shard in configure_model, as the SQuAD recipe does.
#   lightning-sparse fit --config configs/bert_squad.yaml --config configs/overlays/fsdp2.yaml
# Lightning does not work the size out: --trainer.strategy.data_parallel_size must be the number of GPUs in all nodes.
trainer:
  devices: 2
  strategy:
    class_path: pytorch_lightning.strategies.ModelParallelStrategy
    init_args: {data_parallel_size: 2, tensor_parallel_size: 1}
