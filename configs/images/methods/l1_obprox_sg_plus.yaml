# OBProx-SG+: orthant steps from the middle of the run to its end.
sparsity:
  groups: elements
  method:
    class_path: lightning_sparse.OBProxSG
    init_args: {lam: 1e-4, prox_for: 100 epochs}
trainer: {max_epochs: 200}
