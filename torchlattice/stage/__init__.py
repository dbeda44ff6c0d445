"""One stage: the constrained quantization problem, its solvers and its gradients."""
