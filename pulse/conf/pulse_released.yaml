# The settings of the authors' released code, where they differ from the paper's text.
# Nothing here guards against collapse.

corpus_split: released

n_fft: 1024
hop_length: 256
window: hamming

net: paper
mask: binary
compression: divide
input_norm: level
dropout: 0.2
channel_dropout: true

method: pu
prior: 0.7
pu_loss: sigmoid
weight_scaling: variance
risk: nnpu
beta: 0
gamma: 0.096

# For 16 GPUs: each takes 8 noisy and 8 noise clips, and adds 0.000037 to the rate.
batch_size: 128
learning_rate: 0.000592
epochs: 100
select: si_snri
