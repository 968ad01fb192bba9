# Train the export of distilbert_short.yaml some more, without pruning. Its steps are cheaper than the dense model's.
#   lightning-sparse fit --config configs/bert_squad.yaml --config configs/squad/distilbert_recover.yaml
seed_everything: 1 # Other batches than the first run's.
model:
  init_args:
    pretrained: runs/distilbert_short/export
    teacher: distilbert/distilbert-base-cased-distilled-squad
    learning_rate: 7e-5
    dropout: 0.0
    freeze_embeddings: true
    distill: true
    export_dir: runs/distilbert_recover/export
data:
  init_args: {batch_size: 8}
sparsity: {target_sparsity: null, target_unit: groups, round_to: 1}
trainer: {max_steps: 350, gradient_clip_val: null, default_root_dir: runs/distilbert_recover, log_every_n_steps: 10}
