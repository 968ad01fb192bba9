# Prox-SVRG on single weights: a baseline of the OBProx-SG paper.
sparsity:
  groups: elements
  method:
    class_path: lightning_sparse.ProxSVRG
    init_args: {lam: 1e-4}
trainer: {max_epochs: 200}
