# A W&B sweep that traces accuracy against size: one run for each target. From the repository's root:
#   wandb sweep --project sparsity configs/sweep.yaml
#   wandb agent ENTITY/sparsity/SWEEP_ID
# For your own model, change the file after --config.
name: accuracy-against-sparsity
program: lightning-sparse
method: grid
metric: {name: sparsity/score, goal: maximize}
parameters:
  sparsity.target_sparsity:
    values: [0.1, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95]
command:
  - ${env}
  - ${program}
  - fit
  - --config=configs/images/target.yaml
  - --trainer.logger=WandbLogger
  - ${args}
