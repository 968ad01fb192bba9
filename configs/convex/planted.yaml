# The synthetic experiment of the HSPG paper: least squares whose solution has zero groups, with lam = 100/N.
# It needs no data. The paper tunes HSPG's epsilon for each problem; AdaHSPG needs only lam.
#   lightning-sparse fit --config configs/convex/planted.yaml --data.zero_share 0.3
seed_everything: 0
model:
  class_path: lightning_sparse.recipes.linear.LinearRegression
  init_args: {lr: 0.1, bias: false}
data:
  class_path: lightning_sparse.recipes.tables.PlantedData
  init_args: {samples: 10000, features: 1000, groups: 10, zero_share: 0.5, batch_size: 64}
divide_lam_by_samples: true
sparsity:
  groups:
    - {name: features, members: {linear.weight: 1}, count: 10}
  method:
    class_path: lightning_sparse.AdaHSPG
    init_args: {lam: 100}
trainer: {max_epochs: 60, accelerator: cpu, default_root_dir: runs/planted}
