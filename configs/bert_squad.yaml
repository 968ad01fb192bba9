# Fine-tune BERT on SQuAD, remove 30% of its encoder's parameters, and export it with its tokenizer.
#   lightning-sparse fit --config configs/bert_squad.yaml
# The data comes from the Hugging Face hub, or from files given with --data.train and --data.validation.
# Add a file from squad/ for other settings, and files from overlays/ for several GPUs or nodes.
seed_everything: 0
model:
  class_path: lightning_sparse.recipes.squad.QuestionAnswering
  init_args:
    pretrained: google-bert/bert-base-uncased
    learning_rate: 3e-5
    export_dir: runs/bert_squad/export
data:
  class_path: lightning_sparse.recipes.squad.SquadData
  init_args: {train: rajpurkar/squad, validation: rajpurkar/squad, batch_size: 16}
# No method: on MiniLM, none scored above this plain target (docs/squad.md).
sparsity: {target_sparsity: 0.3, target_unit: parameters, round_to: 8}
trainer:
  max_epochs: 3
  precision: bf16-mixed
  gradient_clip_val: 1.0
  default_root_dir: runs/bert_squad
