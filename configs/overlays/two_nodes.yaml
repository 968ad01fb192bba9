# Two nodes. Add it after the overlay of a strategy, and run this on each node, with RANK 0 and 1:
#   torchrun --nnodes 2 --node-rank RANK --nproc-per-node gpu --master-addr HOST -m lightning_sparse.cli fit \
#     --config configs/bert_squad.yaml --config configs/overlays/zero2.yaml --config configs/overlays/two_nodes.yaml
# For more, raise --nnodes and --trainer.num_nodes. Under ZeRO and FSDP, all nodes must share trainer.default_root_dir.
trainer: {num_nodes: 2}
