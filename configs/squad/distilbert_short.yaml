# Remove 40% of a fine-tuned DistilBERT's encoder in minutes on a CPU, with the dense model as teacher.
#   lightning-sparse fit --config configs/bert_squad.yaml --config configs/squad/distilbert_short.yaml
model:
  init_args:
    pretrained: distilbert/distilbert-base-cased-distilled-squad
    learning_rate: 1e-4
    dropout: 0.0 # A run this short sees no example twice, and the teacher's outputs are exact.
    freeze_embeddings: true
    distill: true
    export_dir: runs/distilbert_short/export
data:
  init_args: {batch_size: 4}
sparsity: {target_sparsity: 0.4, target_unit: parameters, round_to: 32, prune_after: 0.04, prune_for: 0.5, rounds: 20}
trainer: {max_steps: 600, gradient_clip_val: null, default_root_dir: runs/distilbert_short, log_every_n_steps: 10}
