# HSPG as in the AdaHSPG+ paper's BERT experiment: lam = 1e-3, and 30% of the groups at most.
#   lightning-sparse fit --config configs/bert_squad.yaml --config configs/squad/hspg_30.yaml
sparsity:
  method:
    class_path: lightning_sparse.HSPG
    init_args: {lam: 1e-3, prox_for: 0.1, epsilon: 0.0}
  target_sparsity: 0.3
  target_unit: groups
  round_to: 1
