# One whole copy of the model on each device of this machine. Add it after any other config:
#   lightning-sparse fit --config configs/bert_squad.yaml --config configs/overlays/ddp.yaml
trainer: {strategy: ddp, devices: auto}
