# The convex experiment of the AdaHSPG+ paper: logistic regression with 100 groups. It also tries lam 1e-2 and 1e-4.
#   lightning-sparse fit --config configs/convex/100_groups.yaml --data.path data/a9a --data.test_path data/a9a.t
# docs/convex.md lists the options that select the other methods of its tables.
seed_everything: 0
model:
  class_path: lightning_sparse.recipes.linear.LogisticRegression
  init_args: {lr: 1/L}
data:
  class_path: lightning_sparse.recipes.tables.LibsvmData
  init_args: {path: data/a9a}
sparsity:
  groups:
    - {name: features, members: {linear.weight: 1}, count: 100}
  method:
    class_path: lightning_sparse.AdaHSPG
    init_args: {lam: 1e-3}
trainer: {max_epochs: 100, accelerator: cpu, default_root_dir: runs/100_groups}
