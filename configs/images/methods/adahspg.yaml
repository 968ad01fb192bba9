# AdaHSPG+. epsilon: paper selects the paper's rule, without the guard against jumps in the objective.
sparsity:
  groups: rows
  method:
    class_path: lightning_sparse.AdaHSPG
    init_args: {lam: 1e-3, mu: 1.0, kappa: 1e-4, epsilon: auto}
