# DeepSpeed ZeRO-2: gradients and optimizer state are sharded over this machine's GPUs.
#   lightning-sparse fit --config configs/bert_squad.yaml --config configs/overlays/zero2.yaml
# Without a GPU, add: --trainer.strategy deepspeed_cpu_stage_2 --trainer.devices 2
trainer: {strategy: deepspeed_stage_2, devices: auto}
