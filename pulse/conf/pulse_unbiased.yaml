# The paper's ablation with the unbiased PU risk in place of the non-negative one.

n_fft: 1024
hop_length: 256
window: hamming

net: paper
mask: binary
compression: power
dropout: 0.2

method: pu
prior: 0.7
pu_loss: sigmoid
weighted: true
risk: unbiased

batch_size: 256
epochs: 400
learning_rate: 0.0018
select: si_snri

# Not in the paper. Without these the mask collapses to a constant; see docs/method.md.
# The paper's text is: none, default, none, 0.
input_norm: standardise
init: he
weight_scaling: mean
logistic_warmup: 0.4
