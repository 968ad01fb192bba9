# The convex experiment of the HSPG paper: logistic regression with ten groups of features, and lam = 100/N.
#   lightning-sparse fit --config configs/convex/10_groups.yaml --data.path data/a9a
# docs/convex.md lists the options that select the other methods of its tables.
seed_everything: 0
model:
  class_path: lightning_sparse.recipes.linear.LogisticRegression
  init_args: {lr: 1/L}
data:
  class_path: lightning_sparse.recipes.tables.LibsvmData
  init_args: {path: data/a9a}
divide_lam_by_samples: true
sparsity:
  groups:
    - {name: features, members: {linear.weight: 1}, count: 10}
  method:
    class_path: lightning_sparse.HSPG
    init_args: {lam: 100, prox_for: 30 epochs, epsilon: 0.05}
trainer: {max_epochs: 60, accelerator: cpu, default_root_dir: runs/10_groups}
