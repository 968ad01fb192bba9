# The convex experiment of the OBProx-SG paper: l1-regularized logistic regression, with lam = 1/N.
#   lightning-sparse fit --config configs/convex/l1_logistic.yaml --data.path data/a9a
# docs/convex.md lists the options that select the other methods of its tables.
seed_everything: 0
model:
  class_path: lightning_sparse.recipes.linear.LogisticRegression
  init_args: {lr: 1.0, lr_decay: 0.995}
data:
  class_path: lightning_sparse.recipes.tables.LibsvmData
  init_args: {path: data/a9a}
divide_lam_by_samples: true
sparsity:
  groups: elements
  method:
    class_path: lightning_sparse.OBProxSG
    init_args: {lam: 1, prox_for: 15 epochs}
trainer: {max_epochs: 30, accelerator: cpu, default_root_dir: runs/l1_logistic}
