"""The smoothed stage problem that the default solver searches.

For nodes F, a temperature tau and a slack mu, parent k is worth

    max over s of  mean_j softmin_i |f_kj + s - F_i|^2  -  |s|^2  -  mu |s - anchor_k|^2

with its samples centred on its forward. The shift s is the multiplier of the forward constraint: at the maximum the
forward error is -mu (s - anchor_k). A shift enters the kernels as a charge of -2 s . (F_i - m_k) on each
node, which stays accurate in float32 when s is large. `dense` finds it in torch, and `fused` in compiled loops.
"""
