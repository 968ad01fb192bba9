# SQuAD 2.0, in which a third of the training questions have no answer.
#   lightning-sparse fit --config configs/bert_squad.yaml --config configs/squad/squad_v2.yaml
data:
  init_args: {train: rajpurkar/squad_v2, validation: rajpurkar/squad_v2}
