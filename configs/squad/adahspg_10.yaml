# AdaHSPG+ as in its paper's BERT experiment: lam = 1e-3, and 10% of the groups at most.
#   lightning-sparse fit --config configs/bert_squad.yaml --config configs/squad/adahspg_10.yaml
sparsity:
  method:
    class_path: lightning_sparse.AdaHSPG
    init_args: {lam: 1e-3}
  target_sparsity: 0.1
  target_unit: groups
  round_to: 1
  snapshot_batches: 0.05 # The paper's snapshot is a pass over all the data, each epoch.
