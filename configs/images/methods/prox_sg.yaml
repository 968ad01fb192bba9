# Prox-SG on filters: a baseline of the HSPG and AdaHSPG+ papers.
sparsity:
  groups: rows
  method:
    class_path: lightning_sparse.ProxSG
    init_args: {lam: 1e-3}
