# OBProx-SG: proximal and orthant steps in turns.
sparsity:
  groups: elements
  method:
    class_path: lightning_sparse.OBProxSG
    init_args: {lam: 1e-4, prox_for: 5 epochs, orthant_for: 5 epochs}
trainer: {max_epochs: 200}
