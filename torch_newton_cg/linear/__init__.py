"""The tuned path: a linear head under a loss whose derivatives are known in closed form.

With K outputs, d features and m rows, weights are (K, d), features (m, d), and logits (K, m).
Logits put the rows last because a softmax over a short last axis is many times slower. "Slopes"
are the loss's derivatives with respect to the logits, and "moves" are the changes in the logits
along a direction in the parameters. Both are (K, m).
"""
